source("common.R")

cases <- list()
add <- function(design, name, found) {
  cases[[length(cases) + 1]] <<- c(list(design = design, name = name), found)
}
# A smooth function of some totals, by the delta method or in each replicate.
of_totals <- function(design, columns, expression) {
  design$variables <- cbind(design$variables, one = 1, eval(columns, design$variables))
  names <- all.vars(expression)
  totals <- if (inherits(design, "svyrep.design")) {
    svytotal(reformulate(names), design, return.replicates = TRUE)
  } else {
    svytotal(reformulate(names), design)
  }
  figures(svycontrast(totals, expression))
}
for (name in c("clustered", "two_stage", "domain", "jackknife")) {
  design <- designs[[name]]
  t <- svyttest(y ~ sick, design)
  add(name, "t_test", list(estimate = unname(t$estimate), std_error = unname(t$estimate / t$statistic)))
  # R averages tied ranks without their weights, and linearises this test on replicates too.
  for (score in if (name != "jackknife") c("wilcoxon", "median", "vanderWaerden")) {
    add(name, score, list(statistic = unname(svyranktest(untied ~ sick, update(design, untied = y / cost), test = score)$statistic)^2))
  }
  covariance <- svyvar(~ y + x, design)
  add(name, "covariance", list(estimate = as.matrix(covariance)[1, 2], std_error = sqrt(attr(covariance, "var")[2, 2])))
  add(name, "correlation", of_totals(
    design, quote(data.frame(xx = x^2, yy = y^2, xy = x * y)),
    quote((xy * one - x * y) / sqrt((xx * one - x^2) * (yy * one - y^2)))
  ))
  add(name, "alpha", of_totals(
    design, quote(data.frame(squares = x^2 + y^2 + health^2, ss = (x + y + health)^2)),
    quote(1.5 * (1 - (squares * one - x^2 - y^2 - health^2) / (ss * one - (x + y + health)^2)))
  ))
  add(name, "kappa", of_totals(
    design, quote(data.frame(a = sick, b = as.numeric(x > 0), same = as.numeric(sick == (x > 0)))),
    quote(1 - (1 - same / one) / ((a + b) / one - 2 * a * b / one^2))
  ))
  add(name, "cdf", figures(svymean(~ as.numeric(visits <= 1) + as.numeric(visits <= 2.5), design)))
  add(name, "theil", of_totals(
    design, quote(data.frame(a = cost * log(cost))), quote(a / cost - log(cost / one))
  ))
  add(name, "atkinson", of_totals(design, quote(data.frame(a = 1 / cost)), quote(1 - one^2 / (a * cost))))
  add(name, "poverty_gap", figures(svymean(~ pmax(1 - cost / 8, 0), design)))
}
store(cases, "associations.json")
