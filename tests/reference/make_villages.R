# Remake villages.json from villages.csv, a simulated survey of households in villages.
# Usage: Rscript make_villages.R FOLDER, where FOLDER has the R files of emdi 2.2.3.

arguments <- commandArgs(trailingOnly = FALSE)
here <- dirname(sub("--file=", "", grep("--file=", arguments, value = TRUE)))
data <- read.csv(file.path(here, "villages.csv"))
data$cluster <- factor(1000 * data$area + data$village)
data$area <- factor(data$area)

two_fold <- function(reml, weights) {
  data$precision <- weights
  control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
  fit <- lme4::lmer(y ~ x + (1 | area) + (1 | cluster), data, REML = reml,
                    weights = precision, control = control)
  variances <- lme4::VarCorr(fit)
  list(
    source = paste("lme4", packageVersion("lme4"), "lmer"),
    params = unname(lme4::fixef(fit)),
    bse = unname(sqrt(diag(as.matrix(vcov(fit))))),
    variances = c(variances$area[1], variances$cluster[1], sigma(fit)^2),
    area_effects = lme4::ranef(fit)$area[[1]],
    cluster_effects = lme4::ranef(fit)$cluster[[1]],
    loglike = as.numeric(logLik(fit))
  )
}

weighted <- function(folder) {
  source(file.path(folder, "point_estimation.R"), local = TRUE)
  n_areas <- nlevels(data$area)
  framework <- list(
    weights = "w", smp_data = data, smp_domains_vec = data$area, pop_domains_vec = data$area,
    N_dom_smp = n_areas, n_smp = as.vector(table(data$area)), dist_obs_dom = rep(TRUE, n_areas)
  )
  fit <- nlme::lme(y ~ x, data, random = ~ 1 | area)
  found <- model_par(framework, fit, y ~ x, list(transformed_data = data))
  list(
    source = "emdi 2.2.3 model_par, with weights; its variances are nlme's, without them",
    params = as.vector(found$betas),
    variances = c(found$sigmau2est, found$sigmae2est),
    area_effects = found$rand_eff,
    gamma = found$gammaw
  )
}

cases <- list(
  lme4_ml = two_fold(FALSE, 1),
  lme4_reml = two_fold(TRUE, 1),
  lme4_ml_precision = two_fold(FALSE, data$p),
  lme4_reml_precision = two_fold(TRUE, data$p),
  emdi = weighted(commandArgs(trailingOnly = TRUE)[1])
)
jsonlite::write_json(cases, file.path(here, "villages.json"), digits = NA, auto_unbox = TRUE)
