# Makes errors.json from three simulated files: a panel with correlated sampling errors
# (rotating.csv), rare counts (counts.csv), and the records of a repeated survey (waves.csv).
#
#   Rscript make_errors.R FOLDER SAE2
#
# SAE2 is the folder with the R files of sae2 1.2-2. Vectors are in the order of the rows.

suppressPackageStartupMessages({
  library(jsonlite)
  library(lme4)
  library(MASS)
  library(survey)
})

arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[1], name))
for (file in list.files(arguments[2], full.names = TRUE)) source(file)

panel <- read("rotating.csv")
n_years <- length(unique(panel$year))
lags <- abs(outer(1:n_years, 1:n_years, "-"))

rao_yu <- function(correlations, method) {
  blocks <- lapply(split(sqrt(panel$var), panel$id), function(se) correlations * outer(se, se))
  last_change <- matrix(c(rep(0, n_years - 2), -1, 1), ncol = 1)
  fit <- eblupRY(y ~ x, D = length(blocks), TI = n_years, vardir = blocks, method = method,
                 PRECISION = 1e-9, MAXITER = 2000, data = panel, contrast.matrix = last_change)
  stopifnot(fit$fit$convergence)
  list(
    params = unname(as.vector(fit$coef)),
    bse = unname(sqrt(diag(fit$var.coef))),
    variances = unname(fit$delta[c("sig2_v", "sig2_u", "rho")]),
    estimate = as.vector(fit$eblup),
    mspe = as.vector(fit$eblup.mse),
    change = as.vector(fit$contrast.est),
    change_mspe = as.vector(fit$contrast.mse)
  )
}

counts <- read("counts.csv")
mixed <- function(formula, family) {
  control <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12), tolPwrss = 1e-13)
  fit <- glmer(formula, counts, family, nAGQ = 50, control = control)
  list(
    params = unname(fixef(fit)),
    bse = unname(sqrt(diag(as.matrix(vcov(fit))))),
    variances = VarCorr(fit)$id[1],
    # With more than one node, lme4 gives the log-likelihood less that of the saturated model.
    loglike_less_saturated = as.numeric(logLik(fit))
  )
}

waves <- read("waves.csv")
design <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = waves, nest = TRUE)
covariances <- function(design) {
  lapply(1:3, function(d) {
    unname(vcov(svyby(~y, ~year, subset(design, area == d), svymean, covmat = TRUE))[, ])
  })
}

expected <- list(
  source = paste("sae2 1.2-2, lme4", packageVersion("lme4"), "and survey", packageVersion("survey")),
  rao_yu = list(
    ar1_reml = rao_yu(0.5^lags, "REML"),
    ar1_ml = rao_yu(0.5^lags, "ML"),
    overlap_reml = rao_yu(pmax(1 - lags / 3, 0), "REML")
  ),
  binomial = mixed(cbind(cases, n - cases) ~ x + (1 | id), binomial),
  poisson = mixed(deaths ~ x + offset(log(years)) + (1 | id), poisson),
  linearised = covariances(design),
  jackknife = covariances(as.svrepdesign(design, type = "JKn", mse = TRUE))
)
writeLines(toJSON(expected, digits = 13, auto_unbox = TRUE), file.path(arguments[1], "errors.json"))
