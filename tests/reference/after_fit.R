# Curves, R-squared and pooled tests. It also needs Debian's r-cran-mitml.
source("common.R")
library(splines)

curve_case <- function(design) {
  fit <- svyglm(sick ~ ns(z, 3) + x, designs[[design]], family = quasibinomial, control = tight)
  basis <- ns(model.frame(designs[[design]])$z, 3)
  change <- sweep(predict(basis, c(25, 40, 75)), 2, predict(basis, 50))
  rows <- cbind(0, change, 0)
  list(kind = "curve", design = design, estimate = c(rows %*% coef(fit)),
       std_error = sqrt(diag(rows %*% vcov(fit) %*% t(rows))))
}

r_squared_case <- function(formula, family) {
  fit <- do.call(svyglm, list(r_formula(formula), clustered, family = family, control = tight))
  list(kind = "r_squared", formula = formula, family = sub("quasi", "", family$family),
       r_squared = 1 - fit$deviance / fit$null.deviance, deviance = fit$deviance,
       cox_snell = 1 - exp((fit$deviance - fit$null.deviance) / nrow(data)))
}

# The same draws are in tests/longitudinal/test_pooled_tests.py.
draws <- lapply(1:5, function(k) update(clustered, draw = y + 3 * sin(k * z)))

d1_case <- function(complete_df) {
  fits <- lapply(draws, function(each) svyglm(draw ~ group + x, each))
  own <- c("groupb", "groupc")
  test <- mitml:::.D1(sapply(fits, function(fit) coef(fit)[own]),
                      simplify2array(lapply(fits, function(fit) vcov(fit)[own, own])), complete_df)
  list(kind = "d1", statistic = c(test$F), denominator_df = test$v)
}

d2_case <- function() {
  forms <- sapply(draws, function(each) {
    svychisq(~ group + high, update(each, high = draw > 11), statistic = "Wald")$statistic * 2
  })
  test <- mitml:::.D2(forms, 2)
  list(kind = "d2", statistic = test$F, denominator_df = test$v)
}

store(list(
  curve_case("clustered"), curve_case("jackknife"),
  r_squared_case("sick ~ x + g", quasibinomial()),
  r_squared_case("visits ~ x + offset(log(exposure))", quasipoisson()),
  d1_case(degf(clustered)), d2_case()
), "after_fit.json")
