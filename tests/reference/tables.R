# Writes tables.json: R's answers for skcr.tables and for Aalen-Johansen's state probabilities.
# In this folder, after answers.R: Rscript tables.R
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
cohorts <- read.csv("cohorts.csv")
times <- c(1, 2, 3.5)
horizon <- 3.2

risks <- function(fit) with(summary(fit, times = times), list(
  risk = t(pstate), se = t(std.err), at_risk = n.risk[, 1]))

# The area under each curve, and its error from the areas under the subjects' influences.
means <- function(fit) {
  widths <- diff(c(0, pmin(fit$time, horizon), horizon))
  areas <- apply(fit$influence.pstate, c(1, 3), function(influence) sum(influence * widths))
  list(mean = summary(fit, rmean = horizon)$table[, "rmean"], se = sqrt(colSums(areas^2)))
}

one_group <- function(d) {
  d$state <- factor(d$event, 0:2)
  plain <- survfit(Surv(time, state) ~ 1, d, influence = TRUE)
  late <- survfit(Surv(entry, time, state) ~ 1, d, id = id, influence = TRUE)
  list(
    plain = c(risks(plain), list(means = means(plain))),
    late = c(risks(late), list(means = means(late))),
    event_free = summary(survfit(Surv(time, event > 0) ~ 1, d), rmean = horizon)$table[c("rmean", "se(rmean)")],
    follow_up = summary(survfit(Surv(time, event == 0) ~ 1, d))$table[["median"]])
}

first_events <- function(d) list(
  groups = unname(lapply(split(d, d$group), one_group)),
  gray = cuminc(d$time, d$event, d$group)$Tests[, "pv"],
  weighted_gray = with(d[rep(seq_len(nrow(d)), d$w), ], cuminc(time, event, group)$Tests[, "pv"]))

# The myeloid trial in days, as skcr's loader reads it.
states <- function(d) {
  first <- pmin(d$crtime, d$txtime, na.rm = TRUE)
  ill <- !is.na(first) & !(first == d$futime & d$death == 1)
  kind <- ifelse(!is.na(d$crtime) & d$crtime == first, "remission", "transplant")
  end <- ifelse(d$death == 1, "dead", "censored")
  rows <- rbind(
    data.frame(id = d$id, start = 0, stop = ifelse(ill, first, d$futime), to = ifelse(ill, kind, end)),
    data.frame(id = d$id, start = first, stop = d$futime, to = end)[ill & first < d$futime, ])
  rows$to <- factor(rows$to, c("censored", "remission", "transplant", "dead"))
  fit <- survfit(Surv(start, stop, to) ~ 1, rows, id = id)
  with(summary(fit, times = c(30, 90, 365, 1500)), list(states = t(pstate), se = t(std.err)))
}

write_json(list(
  survival = format(packageVersion("survival")),
  untied = first_events(subset(cohorts, data == "untied")),
  tied = first_events(subset(cohorts, data == "tied")),
  myeloid = c(list(all = states(myeloid)), lapply(split(myeloid, myeloid$trt), states))),
  "tables.json", digits = I(11), auto_unbox = TRUE)
