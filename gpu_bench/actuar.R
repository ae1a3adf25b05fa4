# actuar's way to the quantile of contenders.py. Arguments: the rate, a step and a number of points.
start <- proc.time()[[3]]
suppressMessages(library(actuar))
given <- as.numeric(commandArgs(trailingOnly = TRUE))
solve <- function() {
    claims <- discretize(
        plnorm(x, 0, 2), from = 0, to = given[2] * given[3], step = given[2],
        method = if (given[4]) "unbiased" else "rounding", lev = levlnorm(x, 0, 2)
    )
    suppressWarnings(quantile(aggregateDist(
        "recursive", model.freq = "poisson", lambda = given[1], model.sev = claims,
        x.scale = given[2], maxit = given[3] - 1, tol = 0
    ), 0.999))
}
value <- solve()
first <- proc.time()[[3]] - start
steady <- min(replicate(3, system.time(solve())[[3]]))
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM 0"
peak <- 1024 * as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE)))
cat(sprintf(
    '{"version": "%s", "value": %.10g, "first": %g, "steady": %g, "peak": %.0f}\n',
    packageVersion("actuar"), value, first, steady, peak
))
