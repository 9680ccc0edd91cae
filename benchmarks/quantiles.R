# Rscript quantiles.R DATA ROWS COLUMNS METHOD QUANTILE...
# Prints the best time of rq.fit, as harness.timed takes it, and then the coefficients.
# With a METHOD such as boot-pwxy it is that of boot.rq, and then the standard errors.
suppressMessages(library(quantreg))
given <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(given[2])
columns <- as.integer(given[3])
taus <- as.numeric(given[-(1:4)])
data <- file(given[1], "rb")
X <- cbind(matrix(readBin(data, "double", rows * columns), rows), 1)
y <- readBin(data, "double", rows)
close(data)

is_bootstrap <- startsWith(given[4], "boot-")
if (is_bootstrap) start <- rq.fit(X, y, taus, method = "fn")$coefficients

fit <- function(X, y) {
  if (is_bootstrap) {
    return(apply(boot.rq(X, y, taus, 200, substring(given[4], 6), coef = start)$B, 2, sd))
  }
  if (given[4] == "pfnb") {
    return(rq.fit.pfnb(X, y, taus)$coefficients)
  }
  sapply(taus, function(tau) rq.fit(X, y, tau, method = given[4])$coefficients)
}

set.seed(0)
invisible(rq.fit(X[1:500, ], y[1:500], method = "fn"))
times <- c()
while (length(times) < 5 && sum(times) < 1) {
  invisible(gc())
  started <- Sys.time()
  coefficients <- suppressWarnings(fit(X, y))
  times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
}
cat(sprintf("%.17g", c(min(times), coefficients)), sep = "\n")
