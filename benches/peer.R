# Times one expression with R's survey package, and prints the result as JSON.
# Usage: Rscript peer.R DATA.csv EXPRESSION
suppressPackageStartupMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])

design <- function(replicated = FALSE) {
  if (replicated) {
    svrepdesign(
      data = data, weights = ~weight, repweights = "repw[0-9]+", type = "other",
      scale = 4 / 80, rscales = 1, mse = FALSE
    )
  } else {
    svydesign(ids = ~psu, strata = ~stratum, weights = ~weight, data = data, nest = TRUE)
  }
}

loaded <- sum(gc(reset = TRUE)[, 2])
cat("ready\n")
flush(stdout())
seconds <- system.time({
  result <- eval(parse(text = arguments[2]))
  figures <- if (is.null(attr(result, "class"))) result else list(coef(result), SE(result))
})[["elapsed"]]
memory <- gc()
as_json <- function(x) paste0("[", paste(sprintf("%.17g", unlist(x)), collapse = ","), "]")
cat(sprintf(
  '{"first": %f, "seconds": %f, "megabytes": %f, "figures": [%s, %s]}\n',
  seconds, seconds, sum(memory[, ncol(memory)]) - loaded, as_json(figures[[1]]), as_json(figures[[2]])
))
