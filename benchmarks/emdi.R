# Runs emdi and povmap on the data in a folder, and writes a file of results for each case.
# Usage: Rscript emdi.R FOLDER LINE RUNS DRAWS REPS. It is called by emdi.py.
script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "load_emdi.R"))
emdi <- load_peer("emdi")
povmap <- load_peer("povmap")
if (is.null(emdi) || is.null(povmap)) {
  stop("Install emdi and povmap, or set EMDI_R and POVMAP_R to their folders R.", call. = FALSE)
}

arguments <- commandArgs(trailingOnly = TRUE)
line <- as.numeric(arguments[2])
runs <- as.integer(arguments[3])
draws <- as.integer(arguments[4])
reps <- as.integer(arguments[5])
in_folder <- function(name) file.path(arguments[1], paste0(name, ".csv"))
read <- function(name) read.csv(in_folder(name), stringsAsFactors = TRUE)
keep <- function(name, table) write.csv(table, in_folder(name), row.names = FALSE)

# ---- Area level ----

areas <- read("areas")
map <- as.matrix(read("map"))
# The defaults stop the iterations at 1e-4, which would hide how well the equations agree.
fh <- function(formula = y ~ x, ...) {
  emdi$fh(formula, "var", areas, "area", tol = 1e-9, maxit = 1000, ...)
}
plain <- fh(MSE = TRUE)
spatial <- fh(correlation = "spatial", corMatrix = map, MSE = TRUE)
benchmarked <- function(type) {
  emdi$benchmark(plain, sum(areas$share * areas$y), areas$share, type)$FH_Bench
}
arcsine <- function(formula) {
  fh(formula, transformation = "arcsin", backtransformation = "bc", eff_smpsize = "n")$ind$FH
}
keep("fh", data.frame(
  plain = plain$ind$FH,
  plain_mse = plain$MSE$FH,
  spatial = spatial$ind$FH,
  spatial_mse = spatial$MSE$FH,
  robust = fh(method = "reblup")$ind$FH,
  corrected = fh(method = "reblupbc")$ind$FH,
  ratio = benchmarked("ratio"),
  raking = benchmarked("raking"),
  mse_adj = benchmarked("MSE_adj"),
  middling = arcsine(middling ~ x),
  high = arcsine(high ~ x)
))

# ---- Unit level ----

survey <- read("survey")
census <- read("census")
keep("direct", emdi$direct("income", survey, "district", "weight", threshold = line)$ind)

ebp <- function(peer, transformation = "log", sample = survey, population = census, ...) {
  suppressMessages(peer$ebp(
    income ~ age + educ + employed + persons, population, "district", sample, "district",
    L = draws, threshold = line, transformation = transformation, ...
  ))
}
# Runs with different seeds show the Monte Carlo error of their mean.
keep_runs <- function(name, ...) {
  tables <- list()
  for (seed in seq_len(runs)) tables[[seed]] <- ebp(..., seed = seed)$ind
  keep(name, do.call(rbind, tables))
}
keep_runs("log", emdi)
keep_runs("mild", emdi, "box.cox", sample = read("milder"))
keep_runs("boxcox", emdi, "box.cox")
keep_runs("weights", emdi, weights = "weight")
keep_runs("pop_weights", emdi, pop_weights = "persons")
keep_runs("aggregate_to", emdi, aggregate_to = "region")
keep_runs("nlme", povmap, weights = "weight", weights_type = "nlme")

bootstrap <- ebp(emdi, sample = read("half"), population = read("thin"), MSE = TRUE, B = reps)
keep("mse", bootstrap$MSE)
