//! A Bloom filter of a block's words. It is stored, so its hashes never change.

const BITS_LOG: u32 = 18;
/// How many fields at the start of each line are also added as whole keys: the band, the mailbox and the recipient.
const KEYS: usize = 3;

fn bit(value: u64) -> usize {
    (value.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - BITS_LOG)) as usize
}

/// The filter's bits for a word: one for each run of three bytes, and one for each run of four. So a word of fewer than
/// three bytes does not narrow a search.
pub fn bits_of_word(word: &str) -> impl Iterator<Item = usize> {
    let threes = word.as_bytes().array_windows().map(|&[a, b, c]| [a, b, c, 0]);
    threes.chain(word.as_bytes().array_windows().copied()).map(|run| bit(u32::from_le_bytes(run).into()))
}

pub fn bits_of_key(key: &str) -> impl Iterator<Item = usize> + use<> {
    let hash = key
        .bytes()
        .fold(0xCBF2_9CE4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3));
    (0..4).map(move |turn| bit(hash.rotate_left(16 * turn)))
}

pub fn of(words: &str) -> Vec<u8> {
    let mut filter = vec![0; 1 << (BITS_LOG - 3)];
    let keys = words.lines().flat_map(|line| line.split('\t').take(KEYS)).flat_map(bits_of_key);
    bits_of_word(words).chain(keys).for_each(|bit| filter[bit >> 3] |= 1 << (bit & 7));
    filter
}

/// Whether the filter has all of `bits`. A loose block has an empty filter, and may hold anything.
pub fn may_hold(filter: &[u8], bits: &[usize]) -> bool {
    bits.iter().all(|bit| filter.get(bit >> 3).is_none_or(|byte| byte & 1 << (bit & 7) != 0))
}
