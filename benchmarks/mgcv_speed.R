# Times bam(discrete=TRUE) on data.csv, with one term's band.
# Arguments: repeats, the formula and the family.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv("data.csv", colClasses = "numeric")
test <- read.csv("test.csv")
seconds <- replicate(as.integer(arguments[1]), sum(system.time({
  fit <<- bam(as.formula(arguments[2]), arguments[3], data, discrete = TRUE, nthreads = 1)
  predict(fit, test[1:101, ], type = "terms", terms = "s(x0)", se.fit = TRUE)
}, gcFirst = FALSE)[c("user.self", "sys.self")]))
out <- data.frame(predicted = predict(fit, test, type = "response"), seconds = median(seconds))
write.csv(out, "out.csv", row.names = FALSE)
