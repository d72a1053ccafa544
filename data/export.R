# Write the bundled CSV files from the R packages MASS, fields, gstat, nlme, spData and datasets.
#
#   apt-get install r-base-core r-cran-mass r-cran-fields r-cran-gstat r-cran-nlme r-cran-spdata r-cran-sf
#   Rscript data/export.R data

folder <- commandArgs(trailingOnly = TRUE)
if (length(folder) != 1) stop("usage: Rscript export.R FOLDER")

save_csv <- function(table, name) {
  path <- file.path(folder, paste0(name, ".csv"))
  write.csv(table, path, row.names = FALSE, quote = FALSE, na = "")
}

data(galaxies, michelson, package = "MASS")
save_csv(data.frame(velocity = galaxies), "galaxies")
save_csv(
  with(michelson, data.frame(experiment = Expt, run = Run, speed = Speed)),
  "michelson"
)

flowers <- datasets::iris
names(flowers) <- tolower(sub(".", "_", names(flowers), fixed = TRUE))
save_csv(flowers, "iris")

data(Orthodont, package = "nlme")
save_csv(
  with(Orthodont, data.frame(child = Subject, sex = tolower(Sex), age = age, distance = distance)),
  "orthodont"
)

data(COmonthlyMet, package = "fields")
years <- 1968:1983
# A sum over months is NA when any month is, which is the rule for a missing year.
annual <- apply(CO.ppt[match(years, CO.years), , ], c(1, 3), sum)
eligible <- which(colSums(!is.na(annual)) >= 8)
km <- fields::rdist.earth(as.matrix(CO.loc[eligible, ]), cbind(-105.5, 39), miles = FALSE)
stations <- sort(eligible[order(km)[1:80]])
rows <- rep(stations, each = length(years))
rain <- data.frame(
  station = CO.id[rows],
  lon = CO.loc$lon[rows],
  lat = CO.loc$lat[rows],
  elevation = CO.elev[rows],
  year = years,
  rain = round(as.vector(annual[, stations]), 1)
)
save_csv(rain, "colorado_rain")

# Nodes 0.06 by 0.05 degrees apart are about 5 km apart both ways at this latitude.
cover <- function(x, step) round(step * (floor(min(x) / step):ceiling(max(x) / step)), 2)
grid <- expand.grid(lon = cover(rain$lon, 0.06), lat = cover(rain$lat, 0.05))
grid$elevation <- round(fields::interp.surface(CO.elevGrid, as.matrix(grid)))
save_csv(grid, "colorado_elevation")

data(wind, package = "gstat")
save_csv(
  with(wind, data.frame(date = sprintf("19%02d-%02d-%02d", year, month, day), speed = DUB)),
  "irish_wind"
)

deaths <- datasets::ldeaths
save_csv(
  data.frame(
    year = floor(as.vector(time(deaths)) + 1e-6),
    month = as.vector(cycle(deaths)),
    deaths = as.vector(deaths)
  ),
  "uk_lung_deaths"
)

save_csv(data.frame(ret = round(MASS::SP500, 6)), "sp500")

data(bacteria, epil, housing, motors, package = "MASS")
yes_no <- function(test) ifelse(test, "yes", "no")
save_csv(
  with(bacteria, data.frame(child = ID, drug = yes_no(ap == "a"), week = week, infected = yes_no(y == "y"))),
  "bacteria"
)
save_csv(
  with(epil, data.frame(patient = subject, treatment = trt, baseline = base, age = age, period = period, seizures = y)),
  "epilepsy"
)
tenants <- housing[rep(seq_len(nrow(housing)), housing$Freq), ]
save_csv(
  with(tenants, data.frame(
    building = tolower(Type), influence = tolower(Infl), contact = tolower(Cont), satisfaction = tolower(Sat)
  )),
  "housing"
)
save_csv(
  with(motors, data.frame(celsius = temp, hours = time, censoring = ifelse(cens == 1, "none", "right"))),
  "motors"
)

air <- datasets::airquality
save_csv(
  with(air, data.frame(date = sprintf("1973-%02d-%02d", Month, Day), ozone = Ozone, wind = Wind, temperature = Temp))[!is.na(air$Ozone), ],
  "ozone"
)

data(Ovary, package = "nlme")
save_csv(with(Ovary, data.frame(mare = Mare, time = round(Time, 6), follicles = follicles)), "ovary")

counties <- sf::st_read(system.file("shapes/sids.shp", package = "spData"), quiet = TRUE)
counties <- counties[order(counties$NAME, method = "radix"), ]
save_csv(
  with(counties, data.frame(
    county = NAME, period = rep(c("1974 to 1978", "1979 to 1984"), each = length(NAME)),
    births = c(BIR74, BIR79), deaths = c(SID74, SID79)
  )),
  "sids"
)
touching <- which(sf::st_intersects(counties, sparse = FALSE) & lower.tri(diag(nrow(counties))), arr.ind = TRUE)
save_csv(data.frame(county = counties$NAME[touching[, 2]], neighbour = counties$NAME[touching[, 1]]), "sids_neighbours")
outlines <- sf::st_as_text(sf::st_geometry(counties), digits = 6)
save_csv(data.frame(county = counties$NAME, outline = paste0('"', outlines, '"')), "sids_outlines")
