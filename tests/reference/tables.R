source("common.R")

# The same standard is in tests/descriptive/test_everyday_tables.py.
standard <- c(a = 0.5, b = 0.3, c = 0.2)
designs$linear <- calibrate(
  clustered, ~ group + sex + z,
  c("(Intercept)" = 40000, groupb = 12000, groupc = 9000, sexm = 19000, z = 2.05e6)
)

cases <- list()
add <- function(design, name, result) {
  cases[[length(cases) + 1]] <<- c(list(design = design, name = name), figures(result))
}
for (name in c("clustered", "two_stage", "domain", "jackknife", "linear")) {
  design <- designs[[name]]
  add(name, "count", svytotal(~ factor(health), design))
  by_group <- svyglm(y ~ 0 + group, design)
  means <- structure(coef(by_group), var = vcov(by_group), statistic = "mean", class = "svystat")
  add(name, "standardized", svycontrast(means, unname(standard)))
  add(name, "pairwise", svycontrast(means, list(c(-1, 1, 0), c(-1, 0, 1), c(0, -1, 1))))
  add(name, "trend", svycontrast(means, c(-0.5, 0, 0.5)))
}
for (name in c("clustered", "two_stage", "domain")) {
  variance <- svyvar(~y, designs[[name]])
  root <- sqrt(coef(variance))
  cases[[length(cases) + 1]] <- list(
    design = name, name = "standard_deviation",
    estimate = as.vector(root), std_error = as.vector(SE(variance) / (2 * root))
  )
}
by_sex <- svystandardize(clustered, by = ~group, over = ~sex, population = standard)
add("clustered", "standardized_by", svyby(~y, ~sex, by_sex, svymean))
store(cases, "tables.json")
