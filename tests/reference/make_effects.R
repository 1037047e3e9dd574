# Makes effects.json from households.csv: design effects, a subset, shares and the regression
# estimator.
#
#   Rscript make_effects.R FOLDER
#
# Vectors are in ascending order of area.

suppressPackageStartupMessages({
  library(jsonlite)
  library(survey)
})

FOLDER <- commandArgs(trailingOnly = TRUE)[1]
#: Each area's mean of `persons` in the population.
MEAN_PERSONS <- c(3.2, 3.5, 3.9)

data <- read.csv(file.path(FOLDER, "households.csv"))
data$psu <- 2 * data$stratum + data$cluster
data$band <- cut(data$y, c(0, 15, 25, Inf), c("low", "middle", "top"))
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = data)

figures <- function(found) list(estimate = unname(coef(found)), se = unname(unlist(SE(found))))
effect <- function(f) {
  sapply(1:3, function(d) unname(deff(f(~y, subset(design, area == d), deff = "replace"))))
}

regression <- svyglm(y ~ persons, design)
design <- update(design, resid = y - as.numeric(fitted(regression)))
greg <- figures(svyby(~resid, ~area, design, svymean))
greg$estimate <- greg$estimate + as.numeric(predict(regression, data.frame(persons = MEAN_PERSONS)))

# For the whole sample as one area, that is the calibration estimator.
calibrated <- calibrate(design, ~persons, sum(data$weight) * c(1, MEAN_PERSONS[1]))

expected <- list(
  source = paste("R survey", packageVersion("survey")),
  deff = list(mean = effect(svymean), total = effect(svytotal)),
  subset = figures(svyby(~y, ~area, subset(design, persons > 4), svymean)),
  shares = figures(svyby(~band, ~area, design, svymean)),
  greg = greg,
  calibrated = unname(coef(svymean(~y, calibrated)))
)
writeLines(toJSON(expected, digits = 14, auto_unbox = TRUE), file.path(FOLDER, "effects.json"))
