# load_peer("emdi") or load_peer("povmap") returns an environment with that package's functions,
# or NULL if it is not to be had. They come from the folder of R files that EMDI_R or POVMAP_R
# names, or else from the installed package.
#
#   emdi <- load_peer("emdi")
#   emdi$ebp(...)
#
# From a folder, `direct`, `benchmark`, `ebp` with cpus = 1, and `fh` without unsampled areas need
# only nlme, MASS and boot, which come with R, and saeRobust for a robust fit.
load_peer <- function(package) {
  folder <- Sys.getenv(paste0(toupper(package), "_R"))
  if (!nzchar(folder)) {
    return(if (requireNamespace(package, quietly = TRUE)) asNamespace(package))
  }
  files <- list.files(folder, "[.]R$", full.names = TRUE)
  if (length(files) == 0) {
    stop(folder, " has no R files. Name the folder R of ", package, "'s source.", call. = FALSE)
  }
  for (import in c("nlme", "MASS", "boot")) library(import, character.only = TRUE)
  peer <- new.env(parent = globalenv())
  # `fh` finds a formula's response through formula.tools, which is seldom installed.
  peer$lhs <- function(formula) formula[[2]]
  for (file in files) sys.source(file, peer)
  peer
}
