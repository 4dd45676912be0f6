//! A session's random numbers. They are xoroshiro128** seeded by SplitMix64, as PostgreSQL's are, so that a seed gives
//! the same values on both.

pub struct Generator([u64; 2]);

impl Default for Generator {
    fn default() -> Self {
        Generator::seeded(fastrand::u64(..))
    }
}

impl Generator {
    pub fn seeded(mut seed: u64) -> Self {
        Generator([(); 2].map(|()| {
            seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let mixed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            mixed ^ mixed >> 31
        }))
    }

    pub fn next_bits(&mut self) -> u64 {
        let (first, both) = (self.0[0], self.0[0] ^ self.0[1]);
        self.0 = [first.rotate_left(24) ^ both ^ both << 16, both.rotate_left(37)];
        first.wrapping_mul(5).rotate_left(7).wrapping_mul(9)
    }
}
