# Writes pseudo_output.csv. Run it from the repository root: Rscript tests/stored/pseudo.R
# The stored file was made with R 4.2.2 and survival 3.5-3.
library(survival)

recid <- read.csv("data/recid.csv")
for (arm in 0:1) {
  rows <- recid$workprg == arm
  arm_data <- recid[rows, ]
  curve <- survfit(Surv(durat, cens == 0) ~ 1, data = arm_data)
  recid$risk[rows] <- 1 - pseudo(curve, times = 78)
  recid$rmst[rows] <- pseudo(curve, times = 78, type = "rmst")
}
distinct <- unique(recid[c("workprg", "durat", "cens", "risk", "rmst")])
write.csv(distinct, "tests/stored/pseudo_output.csv", row.names = FALSE)
