# Writes survey_data.csv and survey_output.csv. Run from this directory: Rscript survey.R
# The stored files were made with R 4.2.2 and survey 4.1.1.
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
set.seed(1)

# Twelve strata of two clusters, labelled 1 and 2 in each. Stratum 12 has a third.
d <- expand.grid(row = 1:12, psu = 1:3, stratum = 1:12)
d <- d[d$psu < 3 | d$stratum == 12, -1]
n <- nrow(d)
level <- rnorm(36)[3 * (d$stratum - 1) + d$psu]
d$x <- round(rnorm(n) + d$stratum / 6, 2)
d$a <- rbinom(n, 1, plogis(0.4 * d$x - 0.4))
d$y <- round(d$a * (1 + d$x + d$stratum / 3) + d$x + level + rnorm(n), 2)
d$event <- as.integer(d$y > 3)
d$w <- round(runif(n, 1, 4), 1)
d$incomplete <- ifelse(d$stratum == 3 & d$psu == 2 | runif(n) < 0.05, NA, d$y)  # includes an entire cluster
d$lonely <- ifelse(d$stratum == 12 & d$psu == 3, 13, d$stratum)
write.csv(d, "survey_data.csv", row.names = FALSE, na = "")

designs <- list(
  clusters = svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE),
  rows = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  lonely = svydesign(~psu, strata = ~lonely, weights = ~w, data = d, nest = TRUE)
)

get_coefficient <- function(formula, design, family = gaussian()) {
  fit <- svyglm(formula, design, family = family, control = list(epsilon = 1e-14))
  c(coef(fit)["a"], SE(fit)["a"])
}

# The interacted regression on x, as a smooth function of survey means.
estimate_interacted <- function(design, at) {
  design <- update(design, n1 = a, x1 = a * x, y1 = a * y, xx1 = a * x^2, xy1 = a * x * y,
                   n0 = 1 - a, x0 = (1 - a) * x, y0 = (1 - a) * y, xx0 = (1 - a) * x^2,
                   xy0 = (1 - a) * x * y)
  means <- svymean(~ n1 + x1 + y1 + xx1 + xy1 + n0 + x0 + y0 + xx0 + xy0, design)
  arm <- "(y# / n# + (xy# - x# * y# / n#) / (xx# - x#^2 / n#) * (AT - x# / n#))"
  text <- gsub("AT", at, paste(gsub("#", "1", arm), "-", gsub("#", "0", arm)))
  effect <- svycontrast(means, str2lang(text))
  c(coef(effect), SE(effect))
}

rows <- lapply(names(designs), function(name) {
  design <- designs[[name]]
  estimates <- rbind(
    additive = get_coefficient(y ~ a + x, design),
    dropped = get_coefficient(incomplete ~ a + x, design),
    odds_ratio = get_coefficient(event ~ a, design, quasibinomial()),
    ratio = get_coefficient(event ~ a, design, quasipoisson()),
    ate = estimate_interacted(design, "(x1 + x0)"),
    att = estimate_interacted(design, "(x1 / n1)")
  )
  data.frame(design = name, fit = rownames(estimates), estimate = estimates[, 1], se = estimates[, 2],
             df = ifelse(rownames(estimates) == "dropped",
                         degf(svyglm(incomplete ~ a + x, design)$survey.design), degf(design)))
})
write.csv(do.call(rbind, rows), "survey_output.csv", row.names = FALSE)
