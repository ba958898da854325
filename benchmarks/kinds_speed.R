# Times one fit to data.csv. The argument is its call, in which the frame is named data.
suppressMessages({library(mgcv); library(lme4); library(splines)})
data <- read.csv("data.csv", stringsAsFactors = TRUE)
# Stops a fit at the first chance after so many seconds. Its time is then a lower bound.
at_most <- function(fit, seconds) {
  setTimeLimit(cpu = seconds, transient = TRUE)
  tryCatch(fit, error = function(e) if (!grepl("time limit", conditionMessage(e))) stop(e))
  setTimeLimit()
}
call <- parse(text = commandArgs(trailingOnly = TRUE)[1])
seconds <- sum(system.time(eval(call))[c("user.self", "sys.self")])
write.csv(data.frame(seconds), "out.csv", row.names = FALSE)
