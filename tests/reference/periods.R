# Writes periods.json: effects by period, from coxph on split rows and from crr with cov2.
# In this folder: Rscript periods.R
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
cohorts <- read.csv("cohorts.csv")
strict <- coxph.control(eps = 1e-13, toler.chol = 1e-15, iter.max = 100)
# x changes its effect at 1 and 2.5, and z at 2.
x_period <- function(t) cbind(t <= 1, t > 1 & t <= 2.5, t > 2.5)
z_period <- function(t) cbind(t <= 2, t > 2)
describe <- function(fit) list(coef = coef(fit), se = sqrt(diag(vcov(fit))), loglik = fit$loglik[2])

answers <- lapply(split(cohorts, cohorts$data), function(d) lapply(1:2, function(k) {
  d$status <- 1 * (d$event == k)
  cut <- function(d) {
    rows <- survSplit(Surv(entry, time, status) ~ ., d, cut = c(1, 2, 2.5))
    rows$xs <- rows$x * x_period(rows$time); rows$zs <- rows$z * z_period(rows$time)
    rows
  }
  plain <- coxph(Surv(entry, time, status) ~ xs + zs, cut(transform(d, entry = 0)), control = strict)
  full <- coxph(Surv(entry, time, status) ~ xs + zs + strata(s), cut(d), weights = w,
                cluster = cluster, control = strict)
  columns <- with(d, cbind(x, x, x, z, z))
  gray <- crr(d$time, d$event, cov2 = columns, tf = function(t) 1 * cbind(x_period(t), z_period(t)),
              failcode = k, gtol = 1e-12, maxiter = 100)
  curve <- predict(gray, cov2 = rbind(c(0.3, 0.3, 0.3, 1, 1)))
  list(plain = describe(plain), full = describe(full),
       crr = list(coef = gray$coef, se = sqrt(diag(gray$var)), times = curve[, 1], risk = curve[, 2]))
}))
write_json(answers, "periods.json", digits = 12, auto_unbox = TRUE)
