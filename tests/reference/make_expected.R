# Remakes expected.json from the CSV files beside this script, each case from its `source`.
#
#   Rscript make_expected.R OUTPUT.json              write the cases
#   Rscript make_expected.R --compare [OUTPUT.json]  compare them with expected.json
#
# The comparison prints each case's largest relative difference, and fails if one is over the
# tolerance that the Python tests allow. The packages below must be installed. The sources name
# saeRobust 0.5.0, sae 1.3 and lme4 1.1. A run takes a few minutes.

suppressPackageStartupMessages({
  library(jsonlite)
  library(lme4)
  library(sae)
  library(saeRobust)
})

HUBER_K <- 1.345
TOLERANCE <- 1e-11
MAX_ITERATIONS <- 10000
MAX_NEWTON_STEPS <- 30
DIGITS <- 11
FORMULA <- y ~ x1 + x2

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
FOLDER <- dirname(gsub("~+~", " ", script, fixed = TRUE))  # Rscript writes a space as ~+~

# ---- Data ----

read_data <- function(name) read.csv(file.path(FOLDER, paste0(name, ".csv")))

read_map <- function(name) {
  edges <- read_data(name)
  weights <- matrix(0, max(edges$area), max(edges$area))
  weights[cbind(edges$area, edges$neighbor)] <- edges$weight
  weights
}

indicators <- function(id) outer(id, seq_len(max(id)), "==") * 1

named <- function(values, labels) as.list(setNames(as.numeric(values), labels))

# What an area-level case says of itself. A spatial model reads the map of its data.
area_case <- function(source, model, method, data) {
  case <- list(source = source, model = model, method = method, data = data,
               formula = deparse(FORMULA), sampling_var = "var")
  if (model %in% c("RobustSpatialFH", "RobustSTFH")) {
    case$neighbors <- if (data == "areas") "areas_neighbors" else "panel_neighbors"
  }
  case
}

unit_case <- function(source, method, data = "units", formula = FORMULA) {
  list(source = source, model = "RobustBHF", method = method, data = data,
       formula = deparse(formula))
}

# ---- saeRobust ----

from_saerobust <- function(model, data_name) {
  case <- area_case("R saeRobust 0.5.0, k = 1.345", model, "huber", data_name)
  data <- read_data(data_name)
  periods <- length(unique(data$year))
  correlation <- switch(model,
    RobustFayHerriot = NULL,
    RobustSpatialFH = corSAR1(read_map(case$neighbors)),
    RobustTemporalFH = corAR1(periods),
    RobustSTFH = corSAR1AR1(periods, read_map(case$neighbors))
  )
  labels <- switch(model,
    RobustFayHerriot = "area_var",
    RobustSpatialFH = c("spatial_rho", "area_var"),
    RobustTemporalFH = c("time_rho", "area_var", "time_var"),
    RobustSTFH = c("spatial_rho", "time_rho", "area_var", "time_var")
  )
  fit <- rfh(FORMULA, data, "var", correlation, k = HUBER_K, tol = TOLERANCE,
             maxIter = MAX_ITERATIONS, maxIterRe = MAX_ITERATIONS)
  errors <- mse(fit, type = "pseudo", predType = c("reblup", "reblupbc"))
  c(case, list(
    params = as.numeric(fit$coefficients),
    variance_params = named(fit$variance, labels),
    estimate = errors$reblup,
    estimate_bias_corrected = errors$reblupbc,
    mspe_pseudolinear = errors$pseudo,
    mspe_pseudolinear_bias_corrected = errors$pseudobc
  ))
}

# ---- sae ----

SAE_METHODS <- c(ml = "ML", reml = "REML", moment = "FH")

from_sae_areas <- function(model, method) {
  case <- area_case("R sae 1.3", model, method, "areas")
  data <- read_data("areas")
  if (model == "RobustFayHerriot") {
    result <- mseFH(FORMULA, var, SAE_METHODS[[method]], MAX_ITERATIONS, TOLERANCE, data = data)
  } else {
    result <- mseSFH(FORMULA, var, read_map(case$neighbors), SAE_METHODS[[method]],
                     MAX_ITERATIONS, TOLERANCE, data = data)
  }
  fit <- result$est$fit
  stopifnot(fit$convergence)
  variances <- list(area_var = fit$refvar)
  variances$spatial_rho <- fit$spatialcorr
  c(case, list(
    params = fit$estcoef$beta,
    bse = fit$estcoef$std.error,
    variance_params = variances,
    estimate = as.numeric(result$est$eblup),
    mspe_analytic = as.numeric(result$mse)
  ))
}

from_sae_panel <- function() {
  case <- area_case("R sae 1.3", "RobustSTFH", "reml", "panel")
  data <- read_data("panel")
  result <- eblupSTFH(FORMULA, D = max(data$id), T = length(unique(data$year)), vardir = var,
                      proxmat = read_map(case$neighbors), MAXITER = MAX_ITERATIONS,
                      PRECISION = TOLERANCE, data = data)
  stopifnot(result$fit$convergence)
  labels <- c("area_var", "spatial_rho", "time_var", "time_rho")
  c(case, list(
    params = result$fit$estcoef$beta,
    bse = result$fit$estcoef$std.error,
    variance_params = named(result$fit$estvarcomp$estimate, labels),
    estimate = as.numeric(result$eblup)
  ))
}

# ---- lme4 ----

BOBYQA <- list(rhoend = TOLERANCE, maxfun = 1e5)
LMER_CONTROL <- lmerControl(optimizer = "bobyqa", optCtrl = BOBYQA)
GLMER_CONTROL <- glmerControl(optimizer = "bobyqa", optCtrl = BOBYQA, tolPwrss = TOLERANCE)

standard_errors <- function(fit) as.numeric(sqrt(diag(as.matrix(vcov(fit)))))

from_lme4_and_sae <- function(method) {
  source <- "R lme4 1.1 (fit), R sae 1.3 (finite-population area means, good to 1e-5)"
  data <- read_data("units")
  population <- read_data("units_population")
  fit <- lmer(y ~ x1 + x2 + (1 | id), data, REML = method == "reml", control = LMER_CONTROL)
  means <- eblupBHF(FORMULA, id, meanxpop = population[c("id", "x1", "x2")],
                    popnsize = population[c("id", "size")], method = SAE_METHODS[[method]],
                    data = data)$eblup
  c(unit_case(source, method), list(
    params = as.numeric(fixef(fit)),
    bse = standard_errors(fit),
    variance_params = named(as.data.frame(VarCorr(fit))$vcov, c("area_var", "unit_var")),
    llf = as.numeric(logLik(fit)),
    random_effects = ranef(fit)$id[[1]],
    estimate = means$eblup[order(means$domain)]
  ))
}

lme4_case <- function(what, fit) {
  table <- as.data.frame(VarCorr(fit))[c("grp", "var1", "var2", "vcov")]
  covariances <- lapply(seq_len(nrow(table)), function(i) Filter(Negate(is.na), c(table[i, ])))
  list(source = "R lme4 1.1", data = "survey", what = what, params = as.numeric(fixef(fit)),
       bse = standard_errors(fit), covariances = covariances, llf = as.numeric(logLik(fit)))
}

from_lmer <- function(formula, what) {
  lme4_case(what, lmer(formula, read_data("survey"), weights = w, control = LMER_CONTROL))
}

from_glmer <- function(formula, nodes, what) {
  fit <- glmer(formula, read_data("survey"), binomial, nAGQ = nodes, control = GLMER_CONTROL)
  lme4_case(what, fit)
}

# ---- The published equations, on dense matrices ----

DIRECT <- "direct solution of the published equations with a general root finder"

huber <- function(z, k) pmax(-k, pmin(k, z))

huber_weight <- function(z, k) pmin(1, k / abs(z))

# E psi(z)^2 for a standard normal z.
consistency <- function(k) {
  if (is.infinite(k)) return(1)
  2 * pnorm(k) - 1 - 2 * k * dnorm(k) + 2 * k^2 * pnorm(-k)
}

# The derivative of f by each entry of `at`. A complex step is exact to rounding.
derivatives <- function(f, at) {
  step <- 1e-30
  lapply(seq_along(at), function(j) Im(f(at + 1i * step * (seq_along(at) == j))) / step)
}

# Newton's method with a differenced Jacobian. A step is halved until the equations shrink.
find_root <- function(equations, start) {
  at <- start
  for (iteration in seq_len(MAX_NEWTON_STEPS)) {
    value <- equations(at)
    jacobian <- sapply(seq_along(at), function(j) {
      h <- 1e-6 * (seq_along(at) == j)
      (equations(at + h) - equations(at - h)) / 2e-6
    })
    step <- solve(jacobian, value)
    if (max(abs(step)) < 10 * TOLERANCE) return(at - step)
    shrinks <- function(step) {
      tryCatch(isTRUE(sum(equations(at - step)^2) < sum(value^2)),
               warning = function(w) FALSE, error = function(e) FALSE)
    }
    while (!shrinks(step) && max(abs(step)) > TOLERANCE) step <- step / 2
    at <- at - step
  }
  stop("Newton's method found no root.")
}

# A model is V = diag(r(theta)) + Z g(theta) Z', with the names and the start of theta.
marginal_cov <- function(model, theta) {
  diag(model$r(theta)) + model$z %*% model$g(theta) %*% t(model$z)
}

# Area effects, SAR if there is a map, and then an AR(1) effect for each row.
panel_model <- function(data, map = NULL) {
  areas <- max(data$id)
  rows <- nrow(data)
  lags <- abs(outer(data$year, data$year, "-"))
  same_area <- outer(data$id, data$id, "==")
  g <- function(theta) {
    area_cov <- diag(areas)
    if (!is.null(map)) {
      filter <- diag(areas) - theta[["spatial_rho"]] * map
      area_cov <- solve(t(filter) %*% filter)
    }
    rho <- theta[["time_rho"]]
    time_cov <- same_area * rho^lags / (1 - rho^2)
    rbind(cbind(theta[["area_var"]] * area_cov, matrix(0, areas, rows)),
          cbind(matrix(0, rows, areas), theta[["time_var"]] * time_cov))
  }
  start <- c(area_var = 20, time_var = 15, time_rho = 0.1)
  if (!is.null(map)) start <- c(start, spatial_rho = 0.1)
  list(z = cbind(indicators(data$id), diag(rows)), g = g, r = function(theta) data$var,
       start = start)
}

nested_model <- function(data) {
  list(z = indicators(data$id),
       g = function(theta) theta[["area_var"]] * diag(max(data$id)),
       r = function(theta) rep(theta[["unit_var"]], nrow(data)),
       start = c(area_var = 2, unit_var = 2))
}

# Warnholz (3.1) and (3.2), each times the inverse of its information. That leaves the root
# where it is, and makes the equations nearly linear, as Newton's method needs.
sinha_rao_equations <- function(model, x, y, beta, theta, k) {
  v <- marginal_cov(model, theta)
  v_inverse <- solve(v)
  sd <- sqrt(diag(v))
  a <- v_inverse %*% (sd * huber(drop(y - x %*% beta) / sd, k))
  slopes <- derivatives(function(at) marginal_cov(model, at), theta)
  products <- lapply(slopes, function(dv) v_inverse %*% dv)
  quadratics <- sapply(slopes, function(dv) sum(a * (dv %*% a)))
  traces <- sapply(products, function(p) sum(diag(p)))
  information <- sapply(products, function(p) sapply(products, function(q) sum(p * t(q))))
  c(solve(t(x) %*% v_inverse %*% x, t(x) %*% a),
    solve(information, quadratics - consistency(k) * traces))
}

# Schoch (14), (18) and (20), the last with its quadratic term divided by E psi^2.
schoch_equations <- function(model, x, y, beta, theta, k) {
  root <- inverse_root(marginal_cov(model, theta))
  clipped <- huber(drop(root %*% (y - x %*% beta)), k)
  whitened_z <- root %*% model$z
  c(t(x) %*% root %*% clipped,
    sum(clipped^2) / consistency(k) - length(y),
    sum((t(whitened_z) %*% clipped)^2) / consistency(k) - sum(whitened_z^2))
}

inverse_root <- function(v) {
  parts <- eigen(v, symmetric = TRUE)
  parts$vectors %*% (t(parts$vectors) / sqrt(parts$values))
}

# Fellner's equation, Warnholz (3.3), by reweighting: with its weights held fixed, the effects
# are a matrix times the residuals.
fellner_matrix <- function(model, theta, resid, effects, k) {
  g <- model$g(theta)
  r <- model$r(theta)
  error_weights <- huber_weight(drop(resid - model$z %*% effects) / sqrt(r), k)
  effect_weights <- huber_weight(effects / sqrt(diag(g)), k)
  left <- t(model$z * error_weights / r)
  solve(left %*% model$z + solve(g) %*% diag(effect_weights), left)
}

fellner_effects <- function(model, theta, resid, k) {
  effects <- rep(0, ncol(model$z))
  for (iteration in seq_len(MAX_ITERATIONS)) {
    previous <- effects
    effects <- drop(fellner_matrix(model, theta, resid, effects, k) %*% resid)
    if (max(abs(effects - previous)) < TOLERANCE) return(effects)
  }
  stop("Fellner's equation did not settle.")
}

solve_model <- function(equations, model, data, k) {
  x <- model.matrix(FORMULA, data)
  coefficients <- seq_len(ncol(x))
  root <- find_root(
    function(at) equations(model, x, data$y, at[coefficients], at[-coefficients], k),
    c(qr.solve(x, data$y), model$start)
  )
  beta <- unname(root[coefficients])
  theta <- root[-coefficients]
  resid <- as.numeric(data$y - x %*% beta)
  list(x = x, beta = beta, theta = theta, resid = resid,
       effects = fellner_effects(model, theta, resid, k))
}

# Warnholz 3.5.2: the variance of w'y less the true value, with the weights w held fixed.
pseudolinear_mspe <- function(model, fit, k) {
  x <- fit$x
  v <- marginal_cov(model, fit$theta)
  left <- t(x) %*% solve(v) %*% diag(huber_weight(fit$resid / sqrt(diag(v)), k))
  to_fixed <- x %*% solve(left %*% x, left)
  to_effects <- fellner_matrix(model, fit$theta, fit$resid, fit$effects, k)
  weights <- to_fixed + model$z %*% to_effects %*% (diag(nrow(x)) - to_fixed)
  missed <- weights %*% model$z - model$z
  as.numeric(rowSums(missed %*% model$g(fit$theta) * missed) + weights^2 %*% model$r(fit$theta))
}

direct_panel <- function(model_name, data_name, k) {
  robust <- is.finite(k)
  case <- area_case(DIRECT, model_name, if (robust) "huber" else "ml", data_name)
  data <- read_data(data_name)
  model <- panel_model(data, if (!is.null(case$neighbors)) read_map(case$neighbors))
  fit <- solve_model(sinha_rao_equations, model, data, k)
  case$params <- fit$beta
  case$variance_params <- as.list(fit$theta)
  case$estimate <- as.numeric(fit$x %*% fit$beta + model$z %*% fit$effects)
  if (robust) {
    case$k <- k
    case$mspe_pseudolinear <- pseudolinear_mspe(model, fit, k)
  }
  case
}

direct_units <- function(method) {
  data <- read_data("units")
  population <- read_data("units_population")
  model <- nested_model(data)
  equations <- if (method == "schoch") schoch_equations else sinha_rao_equations
  fit <- solve_model(equations, model, data, HUBER_K)
  model_mean <- as.numeric(cbind(1, population$x1, population$x2) %*% fit$beta + fit$effects)
  # The sampled units count as observed, so the finite-population mean gains their errors.
  error_sums <- as.numeric(t(model$z) %*% (fit$resid - model$z %*% fit$effects))
  case <- c(unit_case(paste0(DIRECT, ", k = ", HUBER_K), method), list(
    params = fit$beta,
    variance_params = as.list(fit$theta),
    random_effects = fit$effects,
    estimate_without_sizes = model_mean,
    estimate = model_mean + error_sums / population$size
  ))
  if (method == "schoch") {
    # Schoch (39).
    root <- inverse_root(marginal_cov(model, fit$theta))
    sums <- as.numeric(t(model$z) %*% root %*% huber(drop(root %*% fit$resid), HUBER_K))
    case$random_effects_closed_form <- fit$theta[["area_var"]] * sums / sqrt(consistency(HUBER_K))
  }
  case
}

# Niu's density power divergence, as docs/methods.md writes it, for areas of equal size.
direct_divergence <- function(gamma) {
  data <- read_data("balanced")
  n <- nrow(data) / max(data$id)
  objective <- function(at) {
    unit_var <- exp(at[3])
    area_var <- exp(at[4])
    resid <- matrix((data$y - at[1] - at[2] * data$x1)[order(data$id)], n)
    distance <- colSums(resid * solve(unit_var * diag(n) + area_var, resid))
    determinant <- unit_var^(n - 1) * (unit_var + n * area_var)
    height <- ((2 * pi)^n * determinant)^(-gamma / 2)
    mean(height * ((1 + gamma)^(-n / 2) - (1 + 1 / gamma) * exp(-gamma * distance / 2)))
  }
  gradient <- function(at) unlist(derivatives(objective, at))
  start <- c(qr.solve(cbind(1, data$x1), data$y), 0, 0)
  # A minimiser stops where the objective is flat to rounding; its gradient's root is sharper.
  best <- find_root(gradient, optim(start, objective, gradient, method = "BFGS")$par)
  source <- "direct minimisation of the published objective, good to 1e-5"
  case <- unit_case(source, "dpd", "balanced", y ~ x1)
  c(append(case, list(gamma = gamma), after = 3), list(
    params = best[1:2],
    variance_params = named(exp(best[3:4]), c("unit_var", "area_var"))
  ))
}

# ---- The cases ----

make_cases <- function() {
  list(
    fh_huber = from_saerobust("RobustFayHerriot", "areas"),
    sfh_huber = from_saerobust("RobustSpatialFH", "areas"),
    tfh_huber = from_saerobust("RobustTemporalFH", "panel"),
    stfh_huber = from_saerobust("RobustSTFH", "panel"),
    fh_ml = from_sae_areas("RobustFayHerriot", "ml"),
    fh_reml = from_sae_areas("RobustFayHerriot", "reml"),
    fh_moment = from_sae_areas("RobustFayHerriot", "moment"),
    sfh_ml = from_sae_areas("RobustSpatialFH", "ml"),
    sfh_reml = from_sae_areas("RobustSpatialFH", "reml"),
    stfh_reml = from_sae_panel(),
    bhf_ml = from_lme4_and_sae("ml"),
    bhf_reml = from_lme4_and_sae("reml"),
    bhf_weighted_reml = from_lmer(
      y ~ x1 + x2 + (1 | id), "y ~ x1 + x2, area intercept, error variance unit_var / w, REML"
    ),
    slopes_independent_reml = from_lmer(
      y ~ x1 + x2 + (x1 || id), "as bhf_weighted_reml plus an independent area slope on x1"
    ),
    slopes_correlated_reml = from_lmer(
      y ~ x1 + x2 + (x1 | id), "as bhf_weighted_reml plus a correlated area slope on x1"
    ),
    logit_laplace = from_glmer(
      poor ~ x1 + x2 + (1 | id), 1, "poor ~ x1 + x2, area intercept, Laplace"
    ),
    logit_quadrature = from_glmer(
      poor ~ x1 + x2 + (1 | id), 25,
      "poor ~ x1 + x2, area intercept, 25 adaptive Gauss-Hermite nodes"
    ),
    logit_temporal_laplace = from_glmer(
      poor ~ x1 + x2 + (1 | id) + (1 | id:period), 1,
      "poor ~ x1 + x2, area and area-by-period intercepts, Laplace"
    ),
    bhf_huber = direct_units("huber"),
    bhf_schoch = direct_units("schoch"),
    bhf_dpd_0.1 = direct_divergence(0.1),
    bhf_dpd_0.3 = direct_divergence(0.3),
    tfh_ml = direct_panel("RobustTemporalFH", "panel", Inf),
    stfh_ml = direct_panel("RobustSTFH", "panel", Inf),
    tfh_huber_k2 = direct_panel("RobustTemporalFH", "panel", 2),
    tfh_huber_gaps = direct_panel("RobustTemporalFH", "panel_gaps", HUBER_K),
    stfh_huber_gaps = direct_panel("RobustSTFH", "panel_gaps", HUBER_K)
  )
}

# ---- Writing and comparing ----

write_cases <- function(cases, path) {
  json <- sapply(cases, toJSON, auto_unbox = TRUE, digits = I(DIGITS))
  writeLines(c("{", paste0(' "', names(cases), '": ', json, collapse = ",\n"), "}"), path)
}

# The largest relative difference; infinite if the texts, the names or the lengths differ.
difference <- function(made, committed) {
  if (length(made) != length(committed) || !identical(names(made), names(committed))) return(Inf)
  if (is.list(committed)) return(max(mapply(difference, made, committed)))
  if (is.character(committed)) return(if (identical(made, committed)) 0 else Inf)
  abs(made / committed - 1)
}

allowed_difference <- function(name) if (grepl("^(slopes|logit)", name)) 1e-4 else 1e-6

# Print a line for each case, and return whether all agree.
compare_files <- function(made_path, committed_path) {
  made <- read_json(made_path)
  committed <- read_json(committed_path)
  agree <- sapply(union(names(committed), names(made)), function(name) {
    fields <- union(names(committed[[name]]), names(made[[name]]))
    by_field <- sapply(fields, function(f) difference(made[[name]][[f]], committed[[name]][[f]]))
    within <- isTRUE(max(by_field) <= allowed_difference(name))
    verdict <- if (within) "agrees" else "DIFFERS"
    worst <- if (isTRUE(max(by_field) > 0)) fields[which.max(by_field)] else ""
    cat(sprintf("%-24s %8.1e  %-7s  %s\n", name, max(by_field), verdict, worst))
    within
  })
  all(agree)
}

main <- function(arguments) {
  compare <- "--compare" %in% arguments
  output <- setdiff(arguments, "--compare")
  if (compare && length(output) == 0) output <- tempfile(fileext = ".json")
  if (length(output) != 1 || startsWith(output, "-")) {
    stop("Usage: Rscript make_expected.R OUTPUT.json | --compare [OUTPUT.json]", call. = FALSE)
  }
  committed <- file.path(FOLDER, "expected.json")
  if (compare && normalizePath(output, mustWork = FALSE) == normalizePath(committed)) {
    stop("--compare would overwrite the file that it compares with.", call. = FALSE)
  }
  write_cases(make_cases(), output)
  if (compare && !compare_files(output, committed)) quit(status = 1)
}

main(commandArgs(trailingOnly = TRUE))
