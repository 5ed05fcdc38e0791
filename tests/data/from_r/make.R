# Writes this folder's files from simulated data: Rscript make.R, with haven and tibble.
set.seed(1)
draw <- function(levels) factor(sample(c(levels, NA), 120, TRUE), levels)
units <- data.frame(
  sex = sample(c("f", "m"), 120, TRUE),
  dose = draw(c("none", "low", "very high")),
  cough = draw(c("no", "yes"))
)
counts <- table(units, useNA = "ifany")
printed <- function(x, file) capture.output(print(x), file = file)

write.csv(as.data.frame(counts), "counts.csv", row.names = FALSE)
saveRDS(tibble::as_tibble(units), "three_way_tibble.rds")
saveRDS(counts, "three_way_table.rds", compress = "xz")
saveRDS(ftable(counts), "three_way_ftable.rds")
seed <- 1
save(units, seed, file = "three_way.RData")
haven::write_sas(data.frame(lapply(units, as.character)), "three_way.sas7bdat")
saveRDS(data.frame(a = haven::labelled(c(4, 1, 2, NA), c(never = 1, seldom = 2, often = 4))), "labelled.rds")

printed(counts, "layers.txt")
printed(ftable(counts), "three_way_ftable.txt")
printed(ftable(counts, row.vars = 1), "three_way_ftable_across.txt")
printed(as.data.frame(counts), "three_way_frame.txt")
write.ftable(ftable(counts), "three_way_quoted.txt")
write.ftable(ftable(counts), "three_way_compact.txt", method = "compact")
write.csv(format(ftable(counts), quote = FALSE), "three_way_formatted.csv")
