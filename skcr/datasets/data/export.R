# Writes the tables in this folder from R's survival and MASS packages: Rscript export.R
library(survival)
tables <- list(mgus2 = mgus2, colon = colon, transplant = transplant, diabetic = diabetic,
               bladder = bladder, myeloid = myeloid, melanoma = MASS::Melanoma)
for (name in names(tables)) {
  write.csv(tables[[name]], paste0(name, ".csv"), row.names = FALSE, na = "", quote = FALSE)
}
