# Arguments: a file of returns, the model, the seed, and a file for the draws.
# Prints the CPU seconds of sampling and the peak memory in MB.
arguments <- commandArgs(trailingOnly = TRUE)
y <- scan(arguments[1], quiet = TRUE)
model <- arguments[2]
suppressMessages(library(stochvol))
set.seed(as.integer(arguments[3]))
priors <- specify_priors(
  mu = sv_normal(0, 10), phi = sv_beta(20, 1.5), sigma2 = sv_gamma(0.5, 0.5),
  nu = if (model == "t") sv_exponential(0.1) else sv_infinity(),
  rho = if (model == "leverage") sv_beta(4, 4) else sv_constant(0)
)
seconds <- system.time(
  fit <- svsample(y, draws = 10000, burnin = 1000, priorspec = priors, keeptime = "last", quiet = TRUE)
)
columns <- c("mu", "phi", "sigma", if (model == "t") "nu", if (model == "leverage") "rho")
write.table(as.matrix(para(fit))[, columns], arguments[4], row.names = FALSE, col.names = FALSE)
peak <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else "0"
cat(seconds[["user.self"]] + seconds[["sys.self"]], as.numeric(gsub("\\D", "", peak)) / 1000, "\n")
