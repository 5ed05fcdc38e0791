# The peers' side of peers.py: Rscript peers.R CASE PEER CSV
# The CSV has one column a variable, coded 1, 2, ... with NA, and Freq if it is grouped. Prints the
# seconds taken from the data in memory, and then the estimates, with the first variable fastest.

arguments <- commandArgs(TRUE)
case <- arguments[1]
peer <- arguments[2]
suppressMessages(library(peer, character.only = TRUE))
data <- read.csv(arguments[3])
counts <- data$Freq
codes <- as.matrix(data[names(data) != "Freq"])
sizes <- apply(codes, 2, max, na.rm = TRUE)
factors <- data
for (name in colnames(codes)) factors[[name]] <- factor(data[[name]])
if (is.null(counts)) factors$Freq <- 1
formula_of <- function(text) as.formula(sprintf(text, paste(colnames(codes), collapse = " + ")))
saturated <- as.formula(paste("~", paste(colnames(codes), collapse = " * ")))

# ACD takes each stratum's complete cells row by row, and then the two margins.
acd_counts <- function(own) {
  seen <- !is.na(own[, 1:2])
  c(own[seen[, 1] & seen[, 2], 3], own[seen[, 1] & !seen[, 2], 3], own[!seen[, 1] & seen[, 2], 3])
}
acd_data <- function(rows, size) {
  sums <- cbind(diag(size) %x% rep(1, size), rep(1, size) %x% diag(size))
  readCatdata(TF = rows, Zp = t(rep(1, nrow(rows))) %x% sums, Rp = matrix(size, nrow(rows), 2))
}
two_by_two <- if (ncol(codes) == 2) rbind(acd_counts(as.matrix(data)))
cities <- if (case == "cities") t(sapply(1:2, function(s) acd_counts(as.matrix(data[data[[1]] == s, -1]))))
resampled <- function(fit) {
  set.seed(1)
  replicate(1000, fit(rmultinom(1, sum(counts), counts)[, 1]))
}
cat_em <- function(own) em.cat(prelim.cat(codes, own), showits = FALSE, eps = 1e-6)
cvam_cells <- function(fit) get.fitted(fit, type = "prob")$fit

jobs <- list(
  small.cvam = function() {
    fit <- cvam(saturated, data = factors, freq = Freq)
    get.covMat(fit)
    cvam_cells(fit)
  },
  small.ACD = function() {
    t(matrix(satMarML(acd_data(two_by_two, 2), method = "NR/FS-MAR", epsilon2 = 1e-8)$theta, 2))
  },
  cities.cvam = function() {
    grid <- expand.grid(lapply(sizes, seq_len))
    design <- model.matrix(
      ~ factor(city) * (factor(smoking) + factor(wheeze)) + smoking:wheeze, grid
    )
    fit <- cvam(saturated, data = factors, freq = Freq, modelMatrix = design)
    get.covMat(fit)
    cvam_cells(fit)
  },
  cities.ACD = function() {
    odds <- diag(2) %x% (cbind(diag(2), 0) - cbind(0, diag(2))) %x% (cbind(diag(2), 0) - cbind(0, diag(2)))
    fit <- loglinML(satMarML(acd_data(cities, 3)), A = odds, XL = rep(1, 8))
    aperm(array(fit$thetaH, c(3, 3, 2)))
  },
  bootstrap.cat = function() {
    resampled(cat_em)
    cat_em(counts)
  },
  saturated.cat = function() em.cat(prelim.cat(codes), showits = FALSE),
  saturated.cvam = function() cvam_cells(cvam(saturated, data = factors, freq = Freq, saturated = TRUE)),
  pairs.cat = function() {
    margins <- head(c(rbind(combn(ncol(codes), 2), 0)), -1)
    ecm.cat(prelim.cat(codes), margins, showits = FALSE)
  },
  # Ibrahim's (1990) EM by the method of weights, with the outcome last. It gives no errors.
  logistic.stats = function() {
    grid <- expand.grid(lapply(sizes, seq_len))
    member <- Reduce(`&`, lapply(seq_along(sizes), function(v) {
      is.na(codes[, v]) | outer(codes[, v], grid[[v]], "==")
    })) * 1
    half <- seq_len(nrow(grid) / 2)
    design <- model.matrix(~ ., data.frame(lapply(grid[half, -ncol(grid)], factor)))
    theta <- rep(1 / nrow(grid), nrow(grid))
    beta <- NULL
    repeat {
      filled <- matrix(theta * crossprod(member, counts / (member %*% theta)), ncol = 2)
      fit <- glm.fit(design, filled[, 2:1], start = beta, family = quasibinomial())
      beta <- fit$coefficients
      old <- theta
      theta <- rowSums(filled) / sum(filled) * c(1 - fit$fitted.values, fit$fitted.values)
      if (max(abs(theta - old)) < 1e-10) return(theta)
    }
  },
  posterior.cvam = function() {
    fit <- cvam(
      saturated, data = factors, freq = Freq, saturated = TRUE, method = "MCMC",
      prior = cvamPrior(flatten = 4), control = list(iterMCMC = 10000, saveProbSeries = TRUE)
    )
    get.probSeries(fit)[, 1]
  }
)

job <- jobs[[paste(case, peer, sep = ".")]]
timed <- function() {
  start <- Sys.time()
  found <<- suppressWarnings(suppressMessages(job()))
  as.numeric(Sys.time() - start, units = "secs")
}
sink(nullfile())  # cvam prints notes
times <- timed()
while (sum(times) < 2 && length(times) < 200) times <- c(times, timed())
sink()
cat(sprintf("%.17g", c(min(times), as.vector(found))), sep = "\n")
