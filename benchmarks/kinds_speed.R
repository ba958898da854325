# Times one fit to data.csv. The argument is its call, in which the frame is named data.
suppressMessages({library(mgcv); library(lme4); library(splines)})
data <- read.csv("data.csv", stringsAsFactors = TRUE)
# For a fit that would take too long: its time is then only a lower bound.
stopped <- function(fit) {
  setTimeLimit(cpu = 120, transient = TRUE)
  finished <- !inherits(try(fit, silent = TRUE), "try-error")
  setTimeLimit()
  stopifnot(!finished, proc.time()[["user.self"]] > 100)
}
call <- parse(text = commandArgs(trailingOnly = TRUE)[1])
seconds <- sum(system.time(eval(call))[c("user.self", "sys.self")])
write.csv(data.frame(seconds), "out.csv", row.names = FALSE)
