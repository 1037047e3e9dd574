# Times one R package on the data in a folder, from data frame to area estimates.
# Usage: Rscript peers.R TASK FOLDER. It is called by speed.py.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
in_folder <- function(name) file.path(arguments[2], name)
package <- sub("_.*", "", task)
if (package == "emdi") {
  script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
  source(file.path(dirname(script), "load_emdi.R"))
  emdi <- load_peer("emdi")
}
if (if (package == "emdi") is.null(emdi) else !requireNamespace(package, quietly = TRUE)) {
  cat("absent\n")
  quit()
}
if (package != "emdi") suppressMessages(library(package, character.only = TRUE))
if (file.exists(in_folder("census.csv"))) census <- read.csv(in_folder("census.csv"))

data <- read.csv(in_folder("data.csv"))
if (file.exists(in_folder("means.csv"))) means <- read.csv(in_folder("means.csv"))
proximity <- function() {
  w <- matrix(0, max(data$area), max(data$area))
  w[as.matrix(edges)] <- 1
  w / rowSums(w)
}
if (file.exists(in_folder("edges.csv"))) edges <- read.csv(in_folder("edges.csv"))
periods <- length(unique(data$year))
# The fit holds the estimates. predict() would also form an n by n matrix of weights.
robust <- function(...) {
  fit <- rfh(y ~ x, data, "var", ...)
  if (nrow(fit$iterations$re) >= fit$maxIterRe) file.create(in_folder("unfinished"))
  fit$reblup
}

work <- switch(task,
  saeRobust_plain = function() robust(),
  saeRobust_spatial = function() robust(correlation = corSAR1(proximity())),
  saeRobust_temporal = function() robust(correlation = corAR1(periods)),
  saeRobust_both = function() robust(correlation = corSAR1AR1(nTime = periods, W = proximity())),
  saeRobust_bootstrap = function() {
    sqrt(mse(rfh(y ~ x, data, "var"), type = "boot", predType = "reblup", B = 20)$boot)
  },
  sae_spatial = function() eblupSFH(y ~ x, var, proximity(), data = data)$eblup,
  rsae_huber = function() {
    fit <- fitsaemodel("huberm", saemodel(y ~ x1 + x2, area = ~area, data = data), k = 1.345)
    robpredict(fit, areameans = cbind(1, means$x1, means$x2))$means
  },
  emdi_map = function() {
    fit <- suppressMessages(emdi$ebp(
      income ~ x1 + x2 + x3 + x4, census, "area", data, "area",
      L = 50, threshold = 7000, transformation = "box.cox", MSE = TRUE, B = 50
    ))
    ten <- c("Mean", "Head_Count", "Poverty_Gap", "Gini", "Quintile_Share",
             "Quantile_10", "Quantile_25", "Median", "Quantile_75", "Quantile_90")
    c(unlist(fit$ind[ten]), sqrt(unlist(fit$MSE[ten])))
  },
  lme4_linear = function() predict(lmer(y ~ x1 + x2 + (1 | area), data), means),
  lme4_logit = function() {
    fit <- glmer(poor ~ x1 + x2 + (1 | area), data, family = binomial)
    tapply(fitted(fit), data$area, mean)
  }
)

set.seed(1)
times <- c()
while (sum(times) < 5 && length(times) < 7) {
  times <- c(times, system.time(estimates <- work())[["elapsed"]])
}
writeLines(format(as.numeric(estimates), digits = 15), in_folder("estimates.txt"))
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NaN kB"
peak <- as.numeric(strsplit(grep("VmHWM", status, value = TRUE), "\\s+")[[1]][2]) / 1024
description <- file.path(Sys.getenv("EMDI_R"), "..", "DESCRIPTION")
from_folder <- package == "emdi" && file.exists(description)
version <- if (from_folder) read.dcf(description, "Version")[1] else format(packageVersion(package))
cat("\n", median(if (length(times) > 1) times[-1] else times), peak, version, "\n")
