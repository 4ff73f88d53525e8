//! Places the members of a struct or union, by the System V rules.

use racelens_syntax::Name;

use crate::types::{Bits, Field, Kind, MAX_SIZE, Record, Type};

pub(crate) struct Member {
    pub name: Option<Name>,
    pub ty: Type,
    pub width: Option<u32>,
    pub packed: bool,
    /// From an `aligned` attribute, or 1.
    pub least_align: u64,
}

/// Completes a record that has no fields yet. `most_align` is from `#pragma pack`.
pub(crate) fn lay_out(mut record: Record, members: Vec<Member>, least_align: u64, most_align: u64) -> Type {
    // In bits.
    let (mut next, mut end) = (0u64, 0u64);
    let mut align = least_align;
    // The first field of the run of bit-fields that is open, and the run's first byte.
    let mut run: Option<(usize, u64)> = None;
    for Member { name, ty, width, packed, least_align } in members {
        let natural = if packed { 1 } else { ty.align() };
        let own_align = natural.max(least_align).min(most_align);
        let size = ty.size().unwrap_or(0) * 8;
        if record.is_union {
            (next, run) = (0, None);
        }
        match width.map(u64::from) {
            None => {
                next = next.next_multiple_of(own_align * 8);
                record.fields.push(Field { name, ty, offset: next / 8, bits: None });
                (next, run, align) = (next + size, None, align.max(own_align));
            }
            Some(0) => (next, run) = (next.next_multiple_of(ty.align() * 8), None),
            Some(width) => {
                let straddles = next % (ty.align() * 8) + width > size;
                if (straddles && !packed && most_align == u64::MAX) || least_align > 1 {
                    next = next.next_multiple_of(own_align * 8);
                }
                let (first, offset) = *run.get_or_insert((record.fields.len(), next / 8));
                if name.is_some() {
                    let bits = Bits { run_size: 0, shift: (next - offset * 8) as u32, width: width as u32 };
                    record.fields.push(Field { name, ty, offset, bits: Some(bits) });
                    align = align.max(own_align);
                }
                next += width;
                for bits in record.fields[first..].iter_mut().filter_map(|field| field.bits.as_mut()) {
                    bits.run_size = (next.div_ceil(8) - offset) as u32;
                }
            }
        }
        next = next.min(MAX_SIZE * 8);
        end = end.max(next);
    }
    Type::new(Kind::Record(record), Some(end.div_ceil(8).next_multiple_of(align)), align)
}
