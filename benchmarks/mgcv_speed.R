# Times bam(discrete=TRUE) on data.csv, with one term's band. Argument: repeats.
suppressMessages(library(mgcv))
data <- read.csv("data.csv", colClasses = "numeric")
test <- read.csv("test.csv")
formula <- reformulate(sprintf("s(%s)", names(test)), "y")
seconds <- replicate(as.integer(commandArgs(trailingOnly = TRUE)), system.time({
  fit <<- bam(formula, data = data, discrete = TRUE, nthreads = 1)
  predict(fit, test[1:101, ], type = "terms", terms = "s(x0)", se.fit = TRUE)
}, gcFirst = FALSE)[["elapsed"]])
out <- data.frame(predicted = predict(fit, test), seconds = median(seconds))
write.csv(out, "out.csv", row.names = FALSE)
