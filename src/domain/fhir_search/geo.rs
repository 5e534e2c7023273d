//! The geometry of searches by place: distances for `near`, and polygons for `contains`.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use crate::{fhir::items, storage::index::Pattern};

const EARTH_RADIUS_KM: f64 = 6_371.008_8;
/// The radius of a `near` that gives no distance.
const DEFAULT_KM: f64 = 50.0;
/// A term holds degrees to about a centimeter.
const STEPS_IN_A_DEGREE: f64 = 1e7;
/// A term holds degrees with this added, so that none is negative.
const DEGREE_OFFSET: f64 = 180.0;
const POINT_BYTES: usize = 8;
/// A point this far outside a circle counts as inside, since its term is rounded.
const TOLERANCE_KM: f64 = 1e-5;
/// The band of latitudes that is read for a circle is widened by this, for the same reason.
const TOLERANCE_DEGREES: f64 = 1e-6;
/// A latitude just past the pole, so that a band that ends there holds the pole itself.
const PAST_THE_POLE: f64 = 91.0;

/// A place on the Earth, in degrees.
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

    /// Reads the `position` of a FHIR Location.
    pub fn of_position(position: &Value) -> Option<Self> {
        Self::new(
            position["latitude"].as_f64()?,
            position["longitude"].as_f64()?,
        )
    }

    /// Encodes the point as an index term. Terms sort by latitude.
    pub fn term(self) -> [u8; POINT_BYTES] {
        let steps = |degrees: f64| ((degrees + DEGREE_OFFSET) * STEPS_IN_A_DEGREE).round() as u64;
        (steps(self.latitude) << 32 | steps(self.longitude)).to_be_bytes()
    }

    pub fn from_term(term: &[u8]) -> Option<Self> {
        let ([latitude, longitude], []) = term.as_chunks() else {
            return None;
        };
        let degrees = |bytes: &[u8; 4]| {
            f64::from(u32::from_be_bytes(*bytes)) / STEPS_IN_A_DEGREE - DEGREE_OFFSET
        };
        Some(Self {
            latitude: degrees(latitude),
            longitude: degrees(longitude),
        })
    }

    /// Measures the distance along the surface of a sphere, by the haversine formula.
    fn km_to(self, other: Self) -> f64 {
        let half_sine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let scale = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = half_sine(other.latitude - self.latitude)
            + scale * half_sine(other.longitude - self.longitude);
        2.0 * EARTH_RADIUS_KM * haversine.sqrt().min(1.0).asin()
    }

    /// Builds a pattern for the boundaries whose bounding box holds this point.
    pub fn within_corners(self) -> Pattern {
        // The corners were rounded when they became terms, so the point is rounded alike.
        let point = Self::from_term(&self.term()).unwrap_or(self);
        Pattern::passing(move |term| {
            let Some((low, high)) = Self::corners_from_term(term) else {
                return false;
            };
            (low.latitude..=high.latitude).contains(&point.latitude)
                && (low.longitude..=high.longitude).contains(&point.longitude)
        })
    }

    fn corners_from_term(term: &[u8]) -> Option<(Self, Self)> {
        let (low, high) = term.split_at_checked(POINT_BYTES)?;
        Some((Self::from_term(low)?, Self::from_term(high)?))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct LengthUnit {
    /// The unit's code in UCUM, the system of units that FHIR uses.
    code: &'static str,
    km: f64,
}

impl LengthUnit {
    fn parse(text: &str) -> Option<Self> {
        let unit = |code, km| Some(Self { code, km });
        match text {
            "" | "km" => unit("km", 1.0),
            "m" => unit("m", 0.001),
            "mi" | "[mi_i]" => unit("[mi_i]", 1.609_344),
            "[mi_us]" => unit("[mi_us]", 1.609_347_218_694),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Distance {
    pub km: f64,
    /// The unit that the search used.
    unit: LengthUnit,
}

impl Distance {
    /// Returns the distance in the unit that the search used, rounded to three decimals, and that
    /// unit's code.
    pub fn in_searched_unit(self) -> (f64, &'static str) {
        let rounded = (self.km / self.unit.km * 1e3).round() / 1e3;
        (rounded, self.unit.code)
    }
}

/// The area that a `near` searches.
#[derive(Clone, Copy, Debug)]
pub struct Circle {
    center: Point,
    radius: Distance,
}

impl Circle {
    /// Parses `latitude|longitude|distance|unit`, of which the last two may be left out.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('|');
        let mut next_part = || parts.next().unwrap_or_default().trim();
        let latitude = next_part();
        let longitude = next_part();
        let distance = next_part();
        let unit = LengthUnit::parse(next_part())?;
        let surplus = next_part();
        let km = if distance.is_empty() {
            DEFAULT_KM
        } else {
            distance.parse::<f64>().ok()? * unit.km
        };
        (km >= 0.0 && surplus.is_empty()).then_some(Self {
            center: Point::parse(latitude, longitude)?,
            radius: Distance { km, unit },
        })
    }

    /// Measures how far a point's term is from the center. Returns `None` if it is outside the
    /// circle.
    pub fn distance(self, term: &[u8]) -> Option<Distance> {
        let km = self.center.km_to(Point::from_term(term)?);
        (km <= self.radius.km + TOLERANCE_KM).then_some(Distance { km, ..self.radius })
    }

    /// Builds a pattern for the points inside. It reads only the band of latitudes that the circle
    /// touches.
    pub fn pattern(self) -> Pattern {
        let reach = (self.radius.km / EARTH_RADIUS_KM).to_degrees() + TOLERANCE_DEGREES;
        let edge = |latitude: f64| {
            Point {
                latitude: latitude.clamp(-PAST_THE_POLE, PAST_THE_POLE),
                longitude: -180.0,
            }
            .term()
            .to_vec()
        };
        let band = edge(self.center.latitude - reach)..edge(self.center.latitude + reach);
        Pattern::Passing(band, Arc::new(move |term| self.distance(term).is_some()))
    }
}

/// A closed line through these points.
type Ring = Vec<Point>;
/// An outer ring, and then its holes.
type Polygon = Vec<Ring>;

/// An area, made of any number of polygons.
#[derive(Default)]
pub struct Boundary(Vec<Polygon>);

impl Boundary {
    /// Reads the polygons in a FHIR Attachment. There are none unless its data is GeoJSON.
    pub fn of_attachment(attachment: &Value) -> Self {
        let mut boundary = Self::default();
        if let Some(geojson) = attached_json(attachment) {
            boundary.add_polygons(&geojson);
        }
        boundary
    }

    fn add_polygons(&mut self, geojson: &Value) {
        match geojson["type"].as_str() {
            Some("Polygon") => self.0.push(parse_polygon(&geojson["coordinates"])),
            Some("MultiPolygon") => {
                let polygons = items(&geojson["coordinates"]);
                self.0.extend(polygons.iter().map(parse_polygon));
            }
            _ => {
                for name in ["features", "geometry", "geometries"] {
                    for part in items(&geojson[name]) {
                        self.add_polygons(part);
                    }
                }
            }
        }
    }

    /// Returns the southwest and northeast corners of each polygon's bounding box.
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

    pub fn contains(&self, point: Point) -> bool {
        self.0.iter().any(|polygon| is_inside(point, polygon))
    }
}

fn attached_json(attachment: &Value) -> Option<Value> {
    let base64: String = attachment["data"].as_str()?.split_whitespace().collect();
    let bytes = STANDARD.decode(base64).ok()?;
    // One published example has a page's captions before its JSON.
    let start = bytes.iter().position(|&byte| byte == b'{')?;
    let mut values = serde_json::Deserializer::from_slice(&bytes[start..]).into_iter();
    values.next()?.ok()
}

fn parse_polygon(rings: &Value) -> Polygon {
    // GeoJSON puts the longitude first.
    let parse_point = |pair: &Value| Point::new(pair[1].as_f64()?, pair[0].as_f64()?);
    let parse_ring = |ring: &Value| items(ring).iter().filter_map(parse_point).collect();
    items(rings).iter().map(parse_ring).collect()
}

/// Whether a point is inside a polygon, which it is if a line due east from it crosses the rings an
/// odd number of times.
fn is_inside(point: Point, polygon: &[Ring]) -> bool {
    let mut crossings = 0_usize;
    for ring in polygon {
        let edge_ends = ring.iter().cycle().skip(1);
        for (from, to) in ring.iter().zip(edge_ends) {
            let spans_latitude = (from.latitude > point.latitude) != (to.latitude > point.latitude);
            let share = (point.latitude - from.latitude) / (to.latitude - from.latitude);
            let crossing_longitude = from.longitude + share * (to.longitude - from.longitude);
            if spans_latitude && point.longitude < crossing_longitude {
                crossings += 1;
            }
        }
    }
    crossings % 2 == 1
}
