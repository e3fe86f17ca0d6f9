# One measurement of mgcv for speed.py, on the data files in the current folder.
suppressMessages(library(mgcv))
case <- commandArgs(TRUE)[1]
side <- as.integer(commandArgs(TRUE)[2])
read <- function(name, columns) matrix(readBin(name, "double", file.size(name) / 8), ncol = columns, byrow = TRUE)
points <- read("points", 5)
lattice <- read("lattice", 5)
values <- read("values", nrow(points))
data <- data.frame(a = points[, 3], z = points[, 4], y = values[1, ])
at <- data.frame(a = lattice[, 3], z = lattice[, 4])
scale <- 1

if (case == "many") {
  # The matrices are built once, outside the timing, and 200 fits stand for all.
  G <- gam(y ~ s(a, z, k = side^2), data = data, fit = FALSE)
  rows <- seq_len(min(200, nrow(values)))
  scale <- nrow(values) / length(rows)
  work <- function() sapply(rows, function(i) magic(values[i, ], G$X, G$sp, G$S, G$off, rank = G$rank)$b)
  predictions <- function(fit) cbind(1, PredictMat(G$smooth[[1]], at)) %*% fit
} else {
  work <- if (case == "one") {
    function() gam(y ~ s(a, z, k = side^2 + 8), data = data)
  } else {
    function() bam(y ~ te(a, z, k = side, bs = "ps"), data = data, discrete = TRUE)
  }
  predictions <- function(fit) as.matrix(predict(fit, at))
}
times <- numeric(3)
for (turn in 1:3) times[turn] <- scale * system.time(fit <- work())[["elapsed"]]
mse <- median(colMeans((predictions(fit) - lattice[, 5])^2))
cat(sprintf('{"first": %g, "warm": %g, "mse": %g}\n', times[1], mean(times[-1]), mse))
