# Writes cohorts.csv and answers.json, which let the tests check against R without it.
# In this folder: Rscript answers.R
suppressMessages({
  library(survival); library(cmprsk); library(riskRegression); library(prodlim)
  library(geepack); library(jsonlite)
})
set.seed(1)
n <- 160
x <- round(rnorm(n), 3); z <- rbinom(n, 1, 0.5); s <- rbinom(n, 1, 0.4)
first <- rexp(n, 0.25 * exp(0.5 * x - 0.4 * z)); second <- rexp(n, 0.15 * exp(-0.3 * x + 0.5 * z))
end <- runif(n, 0.5, 7) * exp(0.2 * x)
time <- pmin(first, second, end)
untied <- data.frame(
  id = 1:n, time = round(time, 6), event = ifelse(end == time, 0, ifelse(first == time, 1, 2)),
  x, z, s, group = sample(1:3, n, TRUE), w = sample(1:3, n, TRUE), cluster = sample(1:40, n, TRUE),
  entry = round(time * runif(n) * rbinom(n, 1, 0.5), 6), end = round(end, 6))
tied <- transform(untied, time = ceiling(time * 2) / 2, entry = floor(entry * 2) / 2, end = ceiling(end * 2) / 2)
write.csv(rbind(cbind(data = "untied", untied), cbind(data = "tied", tied)), "cohorts.csv", row.names = FALSE, quote = FALSE)

times <- c(1, 2, 3.5)
subjects <- data.frame(x = c(-1, 0.3, 1.2), z = c(0, 1, 1), s = c(0, 1, 0))
strict <- coxph.control(eps = 1e-13, toler.chol = 1e-15, iter.max = 100)
describe <- function(fit) list(coef = coef(fit), se = sqrt(diag(vcov(fit))), loglik = fit$loglik[2])
by_cause <- function(f) lapply(1:2, f)

aalen_johansen <- function(fit) with(summary(fit, times = times), list(risk = t(pstate), se = t(std.err)))

cox <- function(d, ties) {
  variant <- function(call) by_cause(function(k) {
    d$status <- d$event == k
    call$data <- d; call$ties <- ties; call$control <- strict; call$x <- TRUE
    eval(call)
  })
  plain <- variant(quote(coxph(Surv(time, status) ~ x + z)))
  full <- variant(quote(coxph(Surv(entry, time, status) ~ x + z + strata(s), weights = w, cluster = cluster)))
  late <- variant(quote(coxph(Surv(entry, time, status) ~ x + z + strata(s))))
  stacked <- rbind(transform(d, k = 1, status = event == 1), transform(d, k = 2, status = event == 2))
  stack <- function(formula, ...) describe(coxph(formula, stacked, ties = ties, control = strict, ...))
  risks <- function(formula, product.limit) {
    fit <- CSC(formula, d, ties = ties, control = strict)
    by_cause(function(k) predict(fit, data.table::copy(subjects), times, cause = k, se = TRUE, product.limit = product.limit)[c("absRisk", "absRisk.se")])
  }
  some <- function(values) if (is.matrix(values)) values[1:12, ] else values[1:12]
  list(
    plain = lapply(plain, describe),
    bic = sum(sapply(plain, BIC)),
    weighted = lapply(variant(quote(coxph(Surv(time, status) ~ x + z, weights = w, robust = FALSE))), describe),
    robust = lapply(variant(quote(coxph(Surv(time, status) ~ x + z, weights = w, robust = TRUE))), describe),
    full = lapply(full, describe),
    shared = stack(Surv(time, status) ~ I(x * (k == 1)) + I(x * (k == 2)) + z + strata(k)),
    proportional = describe(coxph(Surv(time, status) ~ I(x * (k == 1)) + I(x * (k == 2)) + z + I(k == 2),
                                  stacked, ties = ties, control = strict, cluster = id)),
    residuals = lapply(full, function(fit) lapply(
      c(martingale = "martingale", score = "score", dfbeta = "dfbeta"), function(kind) some(resid(fit, kind)))),
    schoenfeld = lapply(plain, function(fit) unname(resid(fit, "schoenfeld"))),
    zph = lapply(c(km = "km", identity = "identity", log = "log"), function(transform)
      lapply(plain, function(fit) unname(cox.zph(fit, transform)$table[, "chisq"]))),
    zph_late = lapply(late, function(fit) unname(cox.zph(fit)$table[, "chisq"])),
    score = sum(sapply(plain, function(fit) fit$score)),
    hazard = lapply(plain, function(fit) t(summary(survfit(fit, subjects), times = times)$cumhaz)),
    risk = risks(Hist(time, event) ~ x + z, TRUE),
    risk_exp = risks(Hist(time, event) ~ x + z, FALSE),
    risk_strata = risks(Hist(time, event) ~ x + z + strata(s), FALSE))
}

fine_gray <- function(d) {
  expanded <- function(formula, model, ties) by_cause(function(k) {
    d$state <- factor(d$event)
    long <- finegray(formula, d, etype = as.character(k), id = id)
    fit <- coxph(model, long, weights = fgwt, cluster = id, ties = ties, control = strict)
    describe(fit)
  })
  model <- Surv(fgstart, fgstop, fgstatus) ~ x + z
  list(
    crr = by_cause(function(k) {
      fit <- crr(d$time, d$event, d[c("x", "z")], failcode = k, gtol = 1e-12, maxiter = 100)
      curves <- predict(fit, as.matrix(subjects[c("x", "z")]))
      list(coef = fit$coef, se = sqrt(diag(fit$var)), loglik = fit$loglik,
           risk = t(curves[findInterval(times, curves[, 1]), -1]))
    }),
    known = by_cause(function(k) describe(coxph(
      Surv(ifelse(event %in% c(0, k), time, end), event == k) ~ x + z, d, robust = TRUE, control = strict))),
    late = expanded(Surv(entry, time, state) ~ x + z + id, model, "breslow"),
    strata = expanded(Surv(time, state) ~ x + z + s + id + strata(s), update(model, ~ . + strata(s)), "breslow"))
}

pseudo <- function(d) {
  fit <- prodlim(Hist(time, event) ~ 1, d)
  values <- by_cause(function(k) unname(jackknife(fit, times = times, cause = k)[, ]))
  gee <- function(link, columns) by_cause(function(k) {
    long <- data.frame(id = rep(d$id, each = length(columns)), x = rep(d$x, each = length(columns)),
                       z = rep(d$z, each = length(columns)), value = c(t(values[[k]][, columns])))
    long$at <- diag(length(columns))[rep(seq_along(columns), nrow(d)), , drop = FALSE]
    fit <- geese(value ~ at + x + z - 1, id = id, data = long, mean.link = link, scale.fix = TRUE,
                 b = c(rep(if (link == "identity") 0.2 else -1.5, length(columns)), 0, 0),
                 control = geese.control(epsilon = 1e-12, maxit = 500))
    list(coef = unname(fit$beta), se = sqrt(diag(fit$vbeta)))
  })
  links <- c(cloglog = "cloglog", log = "log", logit = "logit", identity = "identity")
  list(values = lapply(values, function(v) v[1:40, ]), several = lapply(links, gee, 1:3), one = lapply(links, gee, 2))
}

scores <- function(d) by_cause(function(k) {
  risk <- plogis(outer(round(d$x, 1) * (3 - 2 * k) - 1.5, log(times), "+"))
  found <- Score(list(model = risk), Hist(time, event) ~ 1, d, times = times, cause = k, summary = "ipa", se.fit = FALSE)
  own <- found$Brier$score[model == "model"]
  list(brier = own$Brier, ipa = own$IPA, auc = found$AUC$score$AUC)
})

g_formula <- function(d) {
  d$z <- factor(d$z)
  fit <- CSC(Hist(time, event) ~ x + z, d, ties = "breslow", control = strict)
  found <- ate(fit, treatment = "z", data = d, times = times, cause = 1, se = FALSE, verbose = FALSE)
  list(control = found$diffRisk$estimate.A, treated = found$diffRisk$estimate.B,
       difference = found$diffRisk$estimate, ratio = found$ratioRisk$estimate)
}

answers <- function(d) list(
  aalen_johansen = list(
    plain = aalen_johansen(survfit(Surv(time, factor(event)) ~ 1, d)),
    stratum = aalen_johansen(survfit(Surv(time, factor(event)) ~ 1, d, subset = s == 1)),
    late = aalen_johansen(survfit(Surv(entry, time, factor(event)) ~ 1, d, id = id)),
    robust = aalen_johansen(survfit(Surv(time, factor(event)) ~ 1, d, weights = w)),
    hazard = by_cause(function(k) summary(survfit(Surv(time, event == k) ~ 1, d), times = times)$cumhaz)),
  efron = cox(d, "efron"), breslow = cox(d, "breslow"), fine_gray = fine_gray(d), pseudo = pseudo(d),
  gray = list(
    two = unname(cuminc(d$time, d$event, d$z)$Tests[, "stat"]),
    three = unname(cuminc(d$time, d$event, d$group, d$s, rho = 1)$Tests[, "stat"])),
  logrank = list(
    any = survdiff(Surv(time, event > 0) ~ z, d)$chisq,
    three = survdiff(Surv(time, event == 1) ~ group + strata(s), d)$chisq,
    late = coxph(Surv(entry, time, event == 1) ~ z, d, ties = "breslow", iter.max = 0)$score),
  scores = scores(d), g_formula = g_formula(d))

versions <- sapply(c("survival", "cmprsk", "riskRegression", "prodlim", "geepack"), function(p) format(packageVersion(p)))
write_json(list(versions = as.list(versions), untied = answers(untied), tied = answers(tied)),
           "answers.json", digits = I(11), auto_unbox = TRUE)
