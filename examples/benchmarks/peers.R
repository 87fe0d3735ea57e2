# R's side of speed.py: Rscript peers.R <folder>. It reads the data there and writes timings.json.
suppressMessages({library(survival); library(prodlim); library(riskRegression); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
table <- matrix(readBin(file.path(folder, "data.bin"), "double", 12e5), ncol = 12, byrow = TRUE)
X <- table[, 1:10]; colnames(X) <- paste0("x", 1:10)
d <- data.frame(X, time = table[, 11], event = table[, 12])
best <- function(f, repeats = 3) {
  seconds <- replicate(repeats, system.time(answer <<- f())[["elapsed"]])
  list(seconds = min(seconds), answer = as.vector(answer))
}
out <- list()
out$coxph.fit <- best(function() sapply(1:2, function(k) coxph.fit(
  X, Surv(d$time, d$event == k), NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL, resid = FALSE)$coefficients))
columns <- paste(colnames(X), collapse = "+")
if (suppressMessages(require(mets))) out$cifreg <- best(function() sapply(1:2, function(k) coef(cifreg(
  as.formula(paste("Event(time, event) ~", columns)), d, cause = k, propodds = NULL))), 1)
small <- d[1:10000, ]
times <- seq(0.1, 1, length.out = 10)
out$jackknife <- best(function() {
  fit <- prodlim(Hist(time, event) ~ 1, small)
  sapply(1:2, function(k) jackknife(fit, times = times, cause = k)[1:50, ])
}, 1)
fit <- CSC(as.formula(paste("Hist(time, event) ~", columns)), d, control = coxph.control(timefix = FALSE))
out$predictRisk <- best(function() sapply(1:2, function(k) predictRisk(
  fit, d[1:1000, ], seq(0.05, 1, length.out = 20), cause = k)), 1)
out$version <- R.version.string
write_json(out, file.path(folder, "timings.json"), digits = NA, auto_unbox = TRUE)
