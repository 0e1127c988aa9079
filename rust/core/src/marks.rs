//! Picking out a few rows of a block without a branch for each, since which they are cannot be predicted.

/// The rows, counted from `first`, whose mark is one and not zero. A loop that sets such marks vectorises.
#[inline(always)]
pub fn marked(first: usize, marks: &[u8]) -> impl Iterator<Item = u32> {
    marks.chunks(64).zip((first as u32..).step_by(64)).flat_map(|(marks, first)| {
        let (eights, rest) = marks.as_chunks::<8>();
        // The product brings the lowest bits of eight bytes together in the top byte.
        let byte = |marks: &[u8; 8]| u64::from_le_bytes(*marks).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let last = rest.iter().rev().fold(0, |bits, mark| bits << 1 | u64::from(*mark));
        let mut bits = eights.iter().rev().fold(last, |bits, marks| bits << 8 | byte(marks));
        std::iter::from_fn(move || {
            let place = (bits != 0).then(|| first + bits.trailing_zeros());
            bits &= bits.wrapping_sub(1);
            place
        })
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_marked_row_is_listed_once_whatever_the_length() {
        for len in [0, 5, 8, 64, 71, 256] {
            let marks: Vec<u8> = (0..len).map(|k| u8::from(k % 3 == 0 || k % 7 == 0)).collect();
            assert!(super::marked(10, &marks).eq((0..len).filter(|&k| marks[k as usize] == 1).map(|k| k + 10)));
        }
    }
}
