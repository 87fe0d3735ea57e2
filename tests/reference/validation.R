# Writes validation.json: R's answers for skcr.metrics' report, comparison and decision curve.
# In this folder: Rscript validation.R
suppressMessages({
  library(survival); library(cmprsk); library(riskRegression); library(prodlim)
  library(geepack); library(splines); library(jsonlite)
})
# mgus2 as skcr's loader reads it. The horizon is the time of some events and censorings.
d <- with(mgus2, data.frame(
  time = ifelse(pstat == 1, ptime, futime) / 12, event = ifelse(pstat == 1, 1, 2 * death),
  age, male = sex == "M"))
horizon <- 10
inverse <- function(z) 1 - exp(-exp(z))

answers <- function(cause, risks) {
  risk <- risks$both
  d$z <- log(-log(1 - risk))
  # With cause = 2, Score 2022.11.28 gives the AUC three times the bootstrap's error. So recode.
  d$recoded <- ifelse(d$event == cause, 1, 2 * (d$event > 0))
  scores <- Score(risks, Hist(time, recoded) ~ 1, d, times = horizon, cause = 1, summary = "ipa")
  own <- function(table) as.data.frame(table)[table$model == "both", ]
  paired <- function(table) as.data.frame(table)[table$reference == "both", ]
  curve <- summary(survfit(Surv(time, factor(event, 0:2)) ~ 1, d), times = horizon)

  d$pseudo <- as.vector(jackknife(prodlim(Hist(time, event) ~ 1, d), times = horizon, cause = cause))
  d$id <- seq_len(nrow(d))
  gee <- function(formula) {
    fit <- geese(formula, id = id, data = d, scale.fix = TRUE, mean.link = "cloglog",
                 control = geese.control(epsilon = 1e-12, maxit = 100))
    c(tail(fit$beta, 1), sqrt(tail(diag(fit$vbeta), 1)))
  }

  basis <- ns(d$z, knots = quantile(d$z, 1:3 / 4))
  fit <- crr(d$time, d$event * (d$time <= horizon), basis, failcode = cause, gtol = 1e-12, maxiter = 50)
  smooth <- tail(predict(fit, basis), 1)[-1]
  gap <- abs(smooth - risk)

  benefit <- function(q) {
    treated <- d[risk >= q, ]
    f <- timepoints(cuminc(treated$time, treated$event), horizon)$est[paste(1, cause), 1]
    nrow(treated) / nrow(d) * (f - (1 - f) * q / (1 - q))
  }
  thresholds <- round(quantile(risk, c(0.1, 0.5, 0.7), names = FALSE), 3)
  list(
    report = list(
      auc = unlist(own(scores$AUC$score)[c("AUC", "se")]),
      brier = unlist(own(scores$Brier$score)[c("Brier", "se")]),
      ipa = I(own(scores$Brier$score)$IPA),
      observed = c(curve$pstate[cause + 1], curve$std.err[cause + 1]),
      expected = c(mean(risk), sd(risk) / sqrt(nrow(d))),
      calibration_intercept = gee(pseudo ~ offset(z)), calibration_slope = gee(pseudo ~ z),
      ici = I(mean(gap)), e50 = I(median(gap)), e90 = I(quantile(gap, 0.9)), emax = I(max(gap))),
    age_less_both = list(
      auc = unlist(paired(scores$AUC$contrasts)[c("delta.AUC", "se", "p")]),
      brier = unlist(paired(scores$Brier$contrasts)[c("delta.Brier", "se", "p")])),
    smooth = smooth[1:20], thresholds = thresholds, net_benefit = sapply(thresholds, benefit))
}

versions <- sapply(c("survival", "cmprsk", "riskRegression", "geepack"), function(p) format(packageVersion(p)))
write_json(list(
  versions = as.list(versions),
  "1" = with(d, answers(1, list(both = inverse(-1.5 - 0.015 * age - 0.31 * male), age = inverse(-2 - 0.01 * age)))),
  "2" = with(d, answers(2, list(both = inverse(-5 + 0.06 * age + 0.41 * male), age = inverse(-4 + 0.05 * age))))),
  "validation.json", digits = I(11), auto_unbox = TRUE)
