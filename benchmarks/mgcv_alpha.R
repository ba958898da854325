# Alpha of the negative binomial by mgcv's nb(), for the formula in the first argument.
suppressMessages(library(mgcv))
fit <- gam(as.formula(commandArgs(TRUE)[1]), nb(), read.csv("data.csv"), method = "REML")
write.csv(data.frame(alpha = 1 / fit$family$getTheta(TRUE)), "out.csv", row.names = FALSE)
