//! Redis's compact containers (listpack, ziplist, intset, zipmap), each of which an RDB file holds as one string.
//!
//! Each walker hands out the elements in order as bytes, and checks the container's own sizes and counts.

use super::Fault;
use super::input::{Cursor, Input};

const END: u8 = 0xff;
/// In place of a 16-bit count that did not fit.
const UNCOUNTED: u16 = u16::MAX;

#[derive(Clone, Copy)]
pub(super) enum Container {
    Listpack,
    Ziplist,
    Intset,
    Zipmap,
}

enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl Container {
    pub(super) fn walk(self, blob: &[u8], visit: &mut impl FnMut(&[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
        let mut visit = |element: Element<'_>| match element {
            Element::Bytes(bytes) => visit(bytes),
            Element::Integer(number) => visit(itoa::Buffer::new().format(number).as_bytes()),
        };
        let mut input = Cursor(blob);
        let walked = match self {
            Container::Listpack => counted(&mut input, 0, listpack_element, &mut visit),
            Container::Ziplist => counted(&mut input, 4, ziplist_element, &mut visit),
            Container::Intset => intset(&mut input, &mut visit),
            Container::Zipmap => zipmap(&mut input, &mut visit),
        };
        match walked {
            Err(Fault::Truncated) => Err(Fault::Damaged("an element reaches past its container")),
            other => other.and_then(|()| input.expect_end()),
        }
    }
}

/// The frame that listpacks and ziplists share: size, `unused` bytes, count, elements, end mark.
fn counted<'a>(
    input: &mut Cursor<'a>,
    unused: usize,
    element: impl Fn(u8, &mut Cursor<'a>) -> Result<Element<'a>, Fault>,
    visit: &mut impl FnMut(Element<'_>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    if input.0.len() != u32::from_le_bytes(input.array()?) as usize {
        return Err(Fault::Damaged("wrong container size"));
    }
    input.take(unused)?;
    let announced = u16::from_le_bytes(input.array()?);
    let mut count = 0;
    loop {
        match input.byte()? {
            END if announced == UNCOUNTED || count == usize::from(announced) => return Ok(()),
            END => return Err(Fault::Damaged("wrong element count")),
            first => visit(element(first, input)?)?,
        }
        count += 1;
    }
}

fn listpack_element<'a>(first: u8, input: &mut Cursor<'a>) -> Result<Element<'a>, Fault> {
    let before = input.0.len();
    let element = match first {
        0x00..=0x7f => Element::Integer(first.into()),
        0x80..=0xbf => Element::Bytes(input.take(usize::from(first & 0x3f))?),
        0xc0..=0xdf => Element::Integer((i16::from_be_bytes([first, input.byte()?]) << 3 >> 3).into()),
        0xe0..=0xef => {
            let length = u16::from_be_bytes([first & 0x0f, input.byte()?]);
            Element::Bytes(input.take(length.into())?)
        }
        0xf0 => {
            let length = u32::from_le_bytes(input.array()?);
            Element::Bytes(input.take(length as usize)?)
        }
        0xf1..=0xf3 => Element::Integer(input.signed(usize::from(first - 0xf1) + 2)?),
        0xf4 => Element::Integer(input.signed(8)?),
        _ => return Err(Fault::Damaged("invalid listpack element")),
    };
    // Each element ends with its own size, seven bits to a byte, for walking backwards. Redis moves to the next
    // width one short of 2^14, 2^21 and 2^28, so at exactly those sizes the field may open with a zero.
    let size = 1 + before - input.0.len();
    let width = size.ilog2() as usize / 7 + 1;
    let padded = input.0.first() == Some(&0);
    let field = input.take(width + usize::from(padded))?;
    if field.iter().fold(0, |size, byte| size << 7 | usize::from(byte & 0x7f)) != size {
        return Err(Fault::Damaged("wrong listpack element size"));
    }
    Ok(element)
}

fn ziplist_element<'a>(previous_size: u8, input: &mut Cursor<'a>) -> Result<Element<'a>, Fault> {
    if previous_size == 0xfe {
        input.take(4)?;
    }
    let first = input.byte()?;
    let length = match first {
        0x00..=0x3f => usize::from(first),
        0x40..=0x7f => u16::from_be_bytes([first & 0x3f, input.byte()?]).into(),
        0x80 => u32::from_be_bytes(input.array()?) as usize,
        0xfe => return input.signed(1).map(Element::Integer),
        0xc0 => return input.signed(2).map(Element::Integer),
        0xf0 => return input.signed(3).map(Element::Integer),
        0xd0 => return input.signed(4).map(Element::Integer),
        0xe0 => return input.signed(8).map(Element::Integer),
        0xf1..=0xfd => return Ok(Element::Integer((first - 0xf1).into())),
        _ => return Err(Fault::Damaged("invalid ziplist element")),
    };
    input.take(length).map(Element::Bytes)
}

fn intset(input: &mut Cursor<'_>, visit: &mut impl FnMut(Element<'_>) -> Result<(), Fault>) -> Result<(), Fault> {
    let width @ (2 | 4 | 8) = u32::from_le_bytes(input.array()?) else {
        return Err(Fault::Damaged("invalid intset width"));
    };
    (0..u32::from_le_bytes(input.array()?)).try_for_each(|_| visit(Element::Integer(input.signed(width as usize)?)))
}

fn zipmap(input: &mut Cursor<'_>, visit: &mut impl FnMut(Element<'_>) -> Result<(), Fault>) -> Result<(), Fault> {
    fn length(input: &mut Cursor<'_>) -> Result<usize, Fault> {
        match input.byte()? {
            0xfe => Ok(u32::from_le_bytes(input.array()?) as usize),
            short => Ok(short.into()),
        }
    }
    let _count_hint = input.byte()?;
    while input.0.first() != Some(&END) {
        let field = length(input)?;
        visit(Element::Bytes(input.take(field)?))?;
        let (value, padding) = (length(input)?, input.byte()?);
        visit(Element::Bytes(input.take(value)?))?;
        input.take(padding.into())?;
    }
    input.byte().map(drop)
}
