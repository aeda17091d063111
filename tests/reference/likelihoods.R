source("common.R")
exact <- survreg.control(rel.tolerance = 1e-13)
limits <- function(design) {
  update(design, low = ifelse(y <= 9, NA, pmin(y, 13)), high = ifelse(y >= 13, NA, pmax(y, 9)))
}

censored_case <- function(kind, outcome, design) {
  formula <- as.formula(paste0("Surv(", outcome, ", type = 'interval2') ~ x + group"))
  fit <- do.call(svysurvreg, list(formula, limits(designs[[design]]), dist = "gaussian", control = exact))
  list(kind = kind, design = design, estimate = unname(c(coef(fit), log(fit$scale))),
       std_error = unname(sqrt(diag(vcov(fit)))))
}

counts <- function(weights, data) {
  data$own <- weights
  fit <- MASS::glm.nb(visits ~ x + group, data[weights > 0, ], weights = own, control = glm.control(1e-13, 200))
  c(coef(fit), log(fit$theta))
}

gini <- function(weights, data) {
  sum(outer(weights, weights) * abs(outer(data$cost, data$cost, "-"))) / (2 * sum(weights) * sum(weights * data$cost))
}

replicated_case <- function(kind, statistic) {
  c(list(kind = kind, design = "jackknife"), figures(withReplicates(designs$jackknife, statistic)))
}

store(c(
  lapply(c("clustered", "two_stage", "domain"), censored_case, kind = "tobit", outcome = "low, high"),
  list(replicated_case("negative_binomial", counts), replicated_case("gini", gini))
), "likelihoods.json")
