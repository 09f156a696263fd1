# Time one call of the R package scorematchingad. Prints the least seconds, then the betas that it found.
# Arguments: task, CSV of proportions, CSV of A with beta as its last row, repeats.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(scorematchingad))
Y <- unname(as.matrix(read.csv(arguments[2], header = FALSE)))
start <- unname(as.matrix(read.csv(arguments[3], header = FALSE)))
k <- ncol(start)
AL <- start[1:k, ]
betaL <- start[k + 1, ]
free <- ppi_paramvec(p = ncol(Y), bL = 0, betap = 0)

work <- switch(arguments[1],
  alr = function() ppi(Y, free, trans = "alr", method = "hardcoded")$est$beta,
  robust = function() {
    ppi_robust(
      Y, ppi_cW(0.7, TRUE, TRUE, FALSE, FALSE, FALSE), paramvec = free, trans = "alr", method = "hardcoded",
      paramvec_start = ppi_paramvec(AL = AL, bL = rep(0, k), betaL = betaL, betap = 0)
    )$est$beta
  },
  simulate = function() {
    rppi(10000, AL = AL, bL = rep(0, k), beta = c(betaL, 0), maxden = 0)
    numeric(0)
  }
)
seconds <- Inf
for (i in seq_len(as.integer(arguments[4]))) {
  began <- Sys.time()
  beta <- work()
  seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
cat(format(c(seconds, head(beta, -1)), digits = 12), "\n")
