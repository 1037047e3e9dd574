# Simulates households.csv, and makes its replicate weights and households.json.
#
#   Rscript make_direct.R FOLDER
#
# The sources name survey 4.1.1 and laeken 0.5. Vectors are in ascending order of area.

suppressPackageStartupMessages({
  library(jsonlite)
  library(survey)
})

FOLDER <- commandArgs(trailingOnly = TRUE)[1]
LINE <- 18
LEVEL <- 0.4

# ---- Data: 14 strata of two clusters, and three areas that cut across strata and clusters ----

set.seed(1)
data <- expand.grid(household = 1:6, cluster = 1:2, stratum = 1:14)[3:1]
n <- nrow(data)
data$area <- pmin(3, pmax(1, round(data$stratum / 5 + 0.5 + rnorm(n, sd = 0.45))))
data$weight <- sample(20:60, n, replace = TRUE)
data$y <- round(exp(3 + rep(rnorm(n / 6, sd = 0.2), each = 6) + rnorm(n, sd = 0.5)), 1)
data$persons <- sample(1:6, n, replace = TRUE)
data$line <- 12 + 2 * data$persons
data$household <- NULL
write.csv(data, file.path(FOLDER, "households.csv"), row.names = FALSE, quote = FALSE)
data$poor <- as.numeric(data$y < LINE)
data$gap <- pmax(1 - data$y / data$line, 0)
data$psu <- 2 * data$stratum + data$cluster

# ---- Designs ----

stratify <- function(rows) svydesign(~psu, strata = ~stratum, weights = ~weight, data = rows)
stratified <- stratify(data)
replicated <- list(
  JK1 = as.svrepdesign(svydesign(~psu, weights = ~weight, data = data), "JK1", mse = TRUE),
  JKn = as.svrepdesign(stratified, "JKn", mse = TRUE),
  BRR = as.svrepdesign(stratified, "BRR", mse = TRUE),
  Fay = as.svrepdesign(stratified, "Fay", fay.rho = 0.3, mse = TRUE),
  bootstrap = as.svrepdesign(stratified, "subbootstrap", replicates = 20, mse = TRUE)
)

# ---- Cases ----

by_area <- function(design, f) sapply(1:3, function(d) f(subset(design, area == d)))

figures <- function(design, f) {
  both <- by_area(design, function(part) {
    result <- f(part)
    as.numeric(c(coef(result), SE(result)^2))
  })
  list(estimate = both[1, ], var = both[2, ])
}

gini <- function(w, rows) laeken::gini(rows$y, w)$value / 100

# The variance of the total of laeken's Gini's derivatives by the weights, found numerically.
linearised_gini <- function(design) {
  both <- by_area(design, function(part) {
    w <- weights(part)
    slope <- sapply(seq_along(w), function(j) {
      step <- 0.01 * (seq_along(w) == j)
      (gini(w + step, part$variables) - gini(w - step, part$variables)) / 0.02
    })
    part$variables$slope <- slope
    c(gini(w, part$variables), SE(svytotal(~slope, part))^2)
  })
  list(estimate = both[1, ], var = both[2, ])
}

make_case <- function(design, source) {
  has_replicates <- inherits(design, "svyrep.design")
  case <- list(
    source = paste0("R survey 4.1.1 and laeken 0.5, ", source),
    n_clusters = by_area(design, function(part) length(unique(part$variables$psu))),
    df = by_area(design, degf),
    mean = figures(design, function(part) svymean(~y, part)),
    total = figures(design, function(part) svytotal(~y, part)),
    ratio = figures(design, function(part) svyratio(~y, ~persons, part)),
    quantile = figures(design, function(part) svyquantile(~y, part, LEVEL)),
    poverty_rate = figures(design, function(part) svymean(~poor, part)),
    poverty_gap = figures(design, function(part) svymean(~gap, part))
  )
  if (!has_replicates) return(c(case, list(gini = linearised_gini(design))))
  c(case, list(
    gini = figures(design, function(part) withReplicates(part, gini)),
    scale = design$scale * design$rscales,
    # A row for each cluster, in the order of the data.
    factors = unname(as.matrix(weights(design, "replication"))[!duplicated(data$psu), ])
  ))
}

cases <- Map(make_case, replicated, paste(names(replicated), "replicates with mse = TRUE"))
cases$linearization <- make_case(stratified, "svydesign")
options(survey.lonely.psu = "average")
lonely <- stratify(subset(data, !(stratum %in% c(2, 7, 8) & cluster == 2)))
cases$average <- make_case(lonely, "survey.lonely.psu = 'average'")

lines <- sapply(cases, toJSON, auto_unbox = TRUE, digits = NA)
text <- paste0('"', names(cases), '": ', lines, collapse = ",\n")
writeLines(c("{", text, "}"), file.path(FOLDER, "households.json"))
