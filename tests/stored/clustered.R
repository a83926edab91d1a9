# Writes clustered_output.csv. Run it from the repository root: Rscript tests/stored/clustered.R
# The stored file was made with R 4.2.2, estimatr 1.0.0 and clubSandwich 0.5.8.
library(estimatr)
library(clubSandwich)

castle <- read.csv("data/castle.csv")
rows <- list()
for (terms in c("1", "unemployrt + poverty", "poverty + C(year)")) {
  formula <- as.formula(paste("log(homicide) ~ post +", sub("C(", "factor(", terms, fixed = TRUE)))
  cr2 <- lm_robust(formula, castle, clusters = sid, se_type = "CR2")
  stata <- lm_robust(formula, castle, clusters = sid, se_type = "stata")
  cr3 <- sqrt(vcovCR(lm(formula, castle), castle$sid, type = "CR3")["post", "post"])
  rows[[terms]] <- data.frame(
    terms = terms,
    cov_type = c("HC2", "HC1", "HC3"),
    estimate = coef(cr2)[["post"]],
    se = c(cr2$std.error[["post"]], stata$std.error[["post"]], cr3),
    df = c(cr2$df[["post"]], stata$df[["post"]], cr2$df[["post"]])
  )
}
write.csv(do.call(rbind, rows), "tests/stored/clustered_output.csv", row.names = FALSE)
