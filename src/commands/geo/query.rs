//! The words of a search, in the forms of GEOSEARCH and of the older GEORADIUS commands.

use super::members::place_of;
use super::{parse_point, parse_unit};
use crate::geo::{Area, Point};
use crate::resp::{Args, Error, Result};
use crate::store::types::ZSet;
use crate::text::float::parse_double;
use crate::text::parse_int;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// `key longitude latitude radius unit`, then options.
    Radius {
        may_store: bool,
    },
    /// `key member radius unit`, then options.
    RadiusByMember {
        may_store: bool,
    },
    Search,
    SearchStore,
}

impl Form {
    /// The word that names the key to search.
    pub fn source_at(self) -> usize {
        if self == Self::SearchStore { 2 } else { 1 }
    }

    fn has_named_area(self) -> bool {
        matches!(self, Self::Search | Self::SearchStore)
    }

    fn has_store_options(self) -> bool {
        matches!(self, Self::Radius { may_store: true } | Self::RadiusByMember { may_store: true })
    }
}

#[derive(Clone, Copy)]
pub enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Clone, Copy)]
enum Centre {
    Place(Point),
    /// `None` where the key is missing, which is no error.
    Member(Option<Point>),
}

/// Lengths are in metres.
enum Extent {
    Radius(f64),
    Box(f64, f64),
    Polygon(Vec<Point>),
}

#[derive(Default)]
pub struct Query<'a> {
    centre: Option<Centre>,
    extent: Option<Extent>,
    /// The unit of the distances to give, in metres.
    pub unit_m: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// The search ends once it has `count` members.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_place: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    /// A member that is named as the centre is looked up in `zset`.
    pub fn parse(args: Args<'a>, form: Form, zset: Option<&ZSet>) -> Result<Self> {
        let (mut query, mut words) = (Self { unit_m: 1.0, ..Self::default() }, args.from(form.source_at() + 1));
        match form {
            Form::Radius { .. } => {
                query.centre = Some(Centre::Place(parse_point(&mut words)?));
                query.parse_radius(&mut words)?;
            }
            // Without a key, Valkey does not look at the radius.
            Form::RadiusByMember { .. } if zset.is_none() => words = words.from(3),
            Form::RadiusByMember { .. } => {
                query.centre = Some(parse_member(&mut words, zset)?);
                query.parse_radius(&mut words)?;
            }
            Form::Search => {}
            Form::SearchStore => query.destination = Some(args.at(1)),
        }
        while !words.is_empty() {
            let is_known = query.take_output_option(&mut words, form)?
                || form.has_named_area() && query.take_area_option(&mut words, zset)?;
            if !is_known {
                return Err(Error::SYNTAX);
            }
        }
        query.check(&args[0], form)?;
        Ok(query)
    }

    /// Gives whether the next word is an option that says what becomes of the members found.
    fn take_output_option(&mut self, words: &mut Args<'a>, form: Form) -> Result<bool> {
        if words.eat("withdist") {
            self.with_distance = true;
        } else if words.eat("withhash") {
            self.with_hash = true;
        } else if words.eat("withcoord") {
            self.with_place = true;
        } else if words.eat("asc") {
            self.order = Some(Order::NearestFirst);
        } else if words.eat("desc") {
            self.order = Some(Order::FarthestFirst);
        } else if words.eat("any") {
            self.takes_any = true;
        } else if words.eat("count") {
            let count = usize::try_from(words.int_value()?).ok().filter(|&count| count > 0);
            self.count = Some(count.ok_or(Error::fixed("ERR COUNT must be > 0"))?);
        } else if form.has_store_options() && words.eat("store") {
            (self.destination, self.stores_distance) = (Some(words.value()?), false);
        } else if form.has_store_options() && words.eat("storedist") {
            (self.destination, self.stores_distance) = (Some(words.value()?), true);
        } else if form == Form::SearchStore && words.eat("storedist") {
            self.stores_distance = true;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Gives whether the next word is an option that says where to search. One may be repeated, but not contradicted.
    fn take_area_option(&mut self, words: &mut Args, zset: Option<&ZSet>) -> Result<bool> {
        let mut eat = |name, values: usize| words.len() > values && words.eat(name);
        let takes_centre = !self.is_polygon();
        if takes_centre && matches!(self.centre, None | Some(Centre::Member(_))) && eat("frommember", 1) {
            self.centre = Some(parse_member(words, zset)?);
        } else if takes_centre && matches!(self.centre, None | Some(Centre::Place(_))) && eat("fromlonlat", 2) {
            self.centre = Some(Centre::Place(parse_point(words)?));
        } else if matches!(self.extent, None | Some(Extent::Radius(_))) && eat("byradius", 2) {
            self.parse_radius(words)?;
        } else if matches!(self.extent, None | Some(Extent::Box(..))) && eat("bybox", 3) {
            self.parse_box(words)?;
        } else if self.centre.is_none() && (self.extent.is_none() || self.is_polygon()) && eat("bypolygon", 2) {
            self.extent = Some(Extent::Polygon(parse_vertices(words)?));
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn parse_radius(&mut self, words: &mut Args) -> Result {
        let radius = parse_double(words.value()?).ok_or(Error::fixed("ERR need numeric radius"))?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        self.unit_m = parse_unit(words)?;
        self.extent = Some(Extent::Radius(radius * self.unit_m));
        Ok(())
    }

    fn parse_box(&mut self, words: &mut Args) -> Result {
        let width = parse_double(words.value()?).ok_or(Error::fixed("ERR need numeric width"))?;
        let height = parse_double(words.value()?).ok_or(Error::fixed("ERR need numeric height"))?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        self.unit_m = parse_unit(words)?;
        self.extent = Some(Extent::Box(width * self.unit_m, height * self.unit_m));
        Ok(())
    }

    fn check(&self, command: &[u8], form: Form) -> Result {
        let needs_one_of = |options| format!("ERR exactly one of {options} can be specified for ");
        if self.destination.is_some() && self.details() > 0 {
            let storing = if form == Form::SearchStore { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::new(format!("ERR {storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")))
        } else if form.has_named_area() && self.centre.is_none() && !self.is_polygon() {
            Err(Error::quoting(&needs_one_of("FROMMEMBER or FROMLONLAT"), command, ""))
        } else if form.has_named_area() && self.extent.is_none() {
            Err(Error::quoting(&needs_one_of("BYRADIUS, BYBOX and BYPOLYGON"), command, ""))
        } else if self.takes_any && self.count.is_none() {
            Err(Error::fixed("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    pub fn is_polygon(&self) -> bool {
        matches!(self.extent, Some(Extent::Polygon(_)))
    }

    /// How many values the reply has for each member, besides its name.
    pub fn details(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_place)
    }

    /// `None` where the centre is a member of a missing key.
    pub fn area(&self) -> Option<Area> {
        let centre = self.centre.and_then(|centre| match centre {
            Centre::Place(point) => Some(point),
            Centre::Member(point) => point,
        });
        Some(match *self.extent.as_ref()? {
            Extent::Radius(radius_m) => Area::circle(centre?, radius_m),
            Extent::Box(width_m, height_m) => Area::rectangle(centre?, width_m, height_m),
            Extent::Polygon(ref vertices) => Area::polygon(vertices.clone()),
        })
    }
}

fn parse_member(words: &mut Args, zset: Option<&ZSet>) -> Result<Centre> {
    let member = words.value()?;
    let place = |zset| place_of(zset, member).ok_or_else(|| Error::quoting("ERR member ", member, " does not exist"));
    Ok(Centre::Member(zset.map(place).transpose()?))
}

fn parse_vertices(words: &mut Args) -> Result<Vec<Point>> {
    let count = parse_int(words.value()?).and_then(|count| i32::try_from(count).ok());
    let count = count.ok_or(Error::fixed("ERR invalid number of vertices"))?;
    if count < 3 || count as usize > words.len() / 2 {
        return Err(Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
    }
    (0..count).map(|_| parse_point(words)).collect()
}
