# Time mgcv on the problem that speed.py's worker has left, and print its figures as JSON.
suppressMessages(library(mgcv))
given <- read.table("settings", col.names = c("width", "fits", "functions", "is_study", "has_new_points", "family"))
read <- function(name, columns) matrix(readBin(name, "double", file.size(name) / 8), ncol = columns, byrow = TRUE)
data <- data.frame(read("points", given$width))
at <- data.frame(read("at", given$width))
values <- read("values", nrow(data))
axes <- paste(names(data), collapse = ",")
data$y <- values[1, ]
is_normal <- given$family == "gaussian"
method <- if (is_normal) "GCV.Cp" else "REML"
# A larger basis than this only slows it down.
formula <- as.formula(sprintf("y ~ s(%s, k = %d)", axes, min(given$functions, nrow(data) - 5, 600)))
results <- function(X, coefficients, covariance) list(
  field = if (given$is_study) X %*% coefficients,
  std = if (given$is_study) sqrt(rowSums((X %*% covariance) * X)),
  predict = function() X %*% coefficients)

if (nrow(data) > 20000) {
  formula <- as.formula(sprintf("y ~ te(%s, k = %d, bs = 'ps')", axes, round(sqrt(given$functions))))
  fit <- function(y) { model <- bam(formula, data = data, discrete = TRUE); list(predict = function() predict(model, at)) }
} else if (given$fits == 1 || given$has_new_points) {
  fit <- function(y) {
    data$y <- y
    model <- gam(formula, data = data, family = given$family, method = method)
    list(found = if (given$is_study) predict(model, at, se.fit = TRUE), predict = function() predict(model, at))
  }
} else {
  # The fits share their matrices, which are built outside the timing.
  G <- gam(formula, data = data, family = given$family, fit = FALSE)
  X <- cbind(1, PredictMat(G$smooth[[1]], at))
  fit <- function(y) {
    if (is_normal) {
      model <- magic(y, G$X, G$sp, G$S, G$off, rank = G$rank)
      return(results(X, model$b, model$scale * tcrossprod(model$rV)))
    }
    G$y <- y
    model <- gam(G = G, method = method)
    results(X, coef(model), model$Vp)
  }
}
first <- system.time(fit(values[1, ]))[["elapsed"]]
rows <- seq_len(max(1, min(nrow(values), floor(3 / max(first, 0.001)))))
warm <- system.time(fits <- lapply(rows, function(i) fit(values[i, ]))) / length(rows)
errors <- sapply(fits, function(each) as.vector(each$predict())) - as.vector(read("truth", 1))
cat(sprintf('{"first": %g, "warm": %g, "cpu": %g, "rmse": %g, "device": "cpu"}\n',
  first + (given$fits - 1) * warm[["elapsed"]], given$fits * warm[["elapsed"]],
  given$fits * (warm[["user.self"]] + warm[["sys.self"]]), sqrt(mean(errors^2))))
