# For each part of data.csv, gamm with AR(1) errors: the curve, its standard error with
# the intercept's, its p-value, and the correlation. A failed fit gives NA.
suppressMessages(library(mgcv))
data <- read.csv("data.csv")
out <- lapply(split(data, data$part), function(rows) tryCatch({
  fit <- gamm(y ~ s(t, bs = "cr"), data = rows, correlation = corAR1(), method = "REML")
  curve <- predict(fit$gam, type = "iterms", se.fit = TRUE)
  data.frame(
    value = c(curve$fit), se = c(curve$se.fit), pvalue = summary(fit$gam)$s.pv,
    rho = coef(fit$lme$modelStruct$corStruct, unconstrained = FALSE)[[1]]
  )
}, error = function(e) data.frame(value = rep(NA, nrow(rows)), se = NA, pvalue = NA, rho = NA)))
write.csv(do.call(rbind, out), "out.csv", row.names = FALSE)
