//! Places: distances for `near`, and polygons for `contains`.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use crate::{fhir::items, storage::index::Pattern};

const EARTH_RADIUS_KM: f64 = 6_371.008_8;
/// For a `near` that gives no distance.
const DEFAULT_KM: f64 = 50.0;
/// A term holds degrees to about a centimeter.
const STEPS_IN_A_DEGREE: f64 = 1e7;

#[derive(Clone, Copy, Debug)]
pub struct Point {
    latitude: f64,
    longitude: f64,
}

impl Point {
    fn new(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self {
            latitude,
            longitude,
        })
    }

    pub fn parse(latitude: &str, longitude: &str) -> Option<Self> {
        Self::new(
            latitude.trim().parse().ok()?,
            longitude.trim().parse().ok()?,
        )
    }

    pub fn of_position(position: &Value) -> Option<Self> {
        Self::new(
            position["latitude"].as_f64()?,
            position["longitude"].as_f64()?,
        )
    }

    /// Sorts by latitude.
    pub fn term(self) -> [u8; 8] {
        let steps = |degrees: f64| ((degrees + 180.0) * STEPS_IN_A_DEGREE).round() as u64;
        (steps(self.latitude) << 32 | steps(self.longitude)).to_be_bytes()
    }

    pub fn from_term(term: &[u8]) -> Option<Self> {
        let ([latitude, longitude], []) = term.as_chunks() else {
            return None;
        };
        let degrees =
            |bytes: &[u8; 4]| f64::from(u32::from_be_bytes(*bytes)) / STEPS_IN_A_DEGREE - 180.0;
        Some(Self {
            latitude: degrees(latitude),
            longitude: degrees(longitude),
        })
    }

    /// Along the surface of a sphere, by the haversine formula.
    fn km_to(self, other: Self) -> f64 {
        let half_sine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let scale = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = half_sine(other.latitude - self.latitude)
            + scale * half_sine(other.longitude - self.longitude);
        2.0 * EARTH_RADIUS_KM * haversine.sqrt().min(1.0).asin()
    }

    /// Finds the boundaries whose bounding box holds this point.
    pub fn within_corners(self) -> Pattern {
        let Self {
            latitude,
            longitude,
        } = Self::from_term(&self.term()).unwrap_or(self);
        Pattern::passing(move |term| {
            match term
                .split_at_checked(8)
                .map(|(low, high)| [low, high].map(Self::from_term))
            {
                Some([Some(low), Some(high)]) => {
                    (low.latitude..=high.latitude).contains(&latitude)
                        && (low.longitude..=high.longitude).contains(&longitude)
                }
                _ => false,
            }
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Distance {
    pub km: f64,
    /// The UCUM unit that the search used, and its length in kilometers.
    unit: (&'static str, f64),
}

impl Distance {
    /// Rounded to three decimals.
    pub fn in_searched_unit(self) -> (f64, &'static str) {
        ((self.km / self.unit.1 * 1e3).round() / 1e3, self.unit.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Circle {
    center: Point,
    radius: Distance,
}

impl Circle {
    /// `latitude|longitude|distance|unit`, of which the last two may be left out.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('|');
        let [latitude, longitude, distance, unit, surplus] =
            [(); 5].map(|()| parts.next().unwrap_or_default().trim());
        let unit = match unit {
            "" | "km" => ("km", 1.0),
            "m" => ("m", 0.001),
            "mi" | "[mi_i]" => ("[mi_i]", 1.609_344),
            "[mi_us]" => ("[mi_us]", 1.609_347_218_694),
            _ => return None,
        };
        let km = if distance.is_empty() {
            DEFAULT_KM
        } else {
            distance.parse::<f64>().ok()? * unit.1
        };
        (km >= 0.0 && surplus.is_empty()).then_some(Self {
            center: Point::parse(latitude, longitude)?,
            radius: Distance { km, unit },
        })
    }

    /// From the center, if the point is inside.
    pub fn distance(self, term: &[u8]) -> Option<Distance> {
        let km = self.center.km_to(Point::from_term(term)?);
        (km <= self.radius.km + 1e-5).then_some(Distance { km, ..self.radius })
    }

    /// Reads only the band of latitudes that the circle touches.
    pub fn pattern(self) -> Pattern {
        let reach = (self.radius.km / EARTH_RADIUS_KM).to_degrees() + 1e-6;
        let edge = |latitude: f64| {
            Point {
                latitude: latitude.clamp(-91.0, 91.0),
                longitude: -180.0,
            }
            .term()
            .to_vec()
        };
        let band = edge(self.center.latitude - reach)..edge(self.center.latitude + reach);
        Pattern::Passing(band, Arc::new(move |term| self.distance(term).is_some()))
    }
}

/// Polygons, each an outer ring and then its holes.
#[derive(Default)]
pub struct Boundary(Vec<Vec<Vec<Point>>>);

impl Boundary {
    /// Empty unless the attachment's data is GeoJSON.
    pub fn of_attachment(attachment: &Value) -> Self {
        let read = || {
            let bytes = STANDARD
                .decode(
                    attachment["data"]
                        .as_str()?
                        .split_whitespace()
                        .collect::<String>(),
                )
                .ok()?;
            // One published example has a page's captions before its JSON.
            let start = bytes.iter().position(|&byte| byte == b'{')?;
            serde_json::Deserializer::from_slice(&bytes[start..])
                .into_iter::<Value>()
                .next()?
                .ok()
        };
        let mut boundary = Self::default();
        read()
            .into_iter()
            .for_each(|geojson| boundary.gather(&geojson));
        boundary
    }

    fn gather(&mut self, geojson: &Value) {
        let ring = |ring: &Value| {
            items(ring)
                .iter()
                .filter_map(|pair| Point::new(pair[1].as_f64()?, pair[0].as_f64()?))
                .collect()
        };
        let polygon = |rings: &Value| items(rings).iter().map(ring).collect();
        match geojson["type"].as_str() {
            Some("Polygon") => self.0.push(polygon(&geojson["coordinates"])),
            Some("MultiPolygon") => self
                .0
                .extend(items(&geojson["coordinates"]).iter().map(polygon)),
            _ => ["features", "geometry", "geometries"]
                .iter()
                .flat_map(|name| items(&geojson[name]))
                .for_each(|part| self.gather(part)),
        }
    }

    /// The south-west and north-east corners of each polygon.
    pub fn corners(&self) -> impl Iterator<Item = [Point; 2]> {
        self.0.iter().filter_map(|rings| {
            let extreme = |pick: fn(f64, f64) -> f64| {
                let combine = |a: Point, b: Point| Point {
                    latitude: pick(a.latitude, b.latitude),
                    longitude: pick(a.longitude, b.longitude),
                };
                rings.first()?.iter().copied().reduce(combine)
            };
            Some([extreme(f64::min)?, extreme(f64::max)?])
        })
    }

    /// A point is inside if a line due east of it crosses the rings an odd number of times.
    pub fn contains(&self, point: Point) -> bool {
        let crosses = |(a, b): &(&Point, &Point)| {
            let share = (point.latitude - a.latitude) / (b.latitude - a.latitude);
            (a.latitude > point.latitude) != (b.latitude > point.latitude)
                && point.longitude < a.longitude + share * (b.longitude - a.longitude)
        };
        self.0.iter().any(|rings| {
            rings
                .iter()
                .flat_map(|ring| ring.iter().zip(ring.iter().cycle().skip(1)))
                .filter(crosses)
                .count()
                % 2
                == 1
        })
    }
}
