# For each replicate of data.csv: mgcv's terms on grid.csv with standard errors that
# include the intercept's, the coefficient of z, and the smooth terms' p-values.
suppressMessages(library(mgcv))
data <- read.csv("data.csv", colClasses = "numeric")
grid <- read.csv("grid.csv")
formula <- y ~ s(x0, bs = "cr") + s(x1, bs = "cr") + s(x2, bs = "cr") +
  s(x3, bs = "cr") + s(x4, bs = "cr") + z
out <- Map(function(rows, at) {
  fit <- bam(formula, data = rows)
  terms <- predict(fit, cbind(at, z = 0), type = "iterms", se.fit = TRUE)
  smooth <- sprintf("s(x%d)", 0:4)
  table <- summary(fit)
  data.frame(
    value = c(terms$fit[, smooth]), se = c(terms$se.fit[, smooth]),
    pvalue = rep(table$s.pv, each = nrow(at)),
    coef = table$p.coeff[["z"]], coef_se = table$se[["z"]]
  )
}, split(data, data$part), split(grid, grid$part))
write.csv(do.call(rbind, out), "out.csv", row.names = FALSE)
