//! A session's random numbers. They are xoroshiro128** seeded by SplitMix64, as PostgreSQL's are, so that a seed gives
//! the same values on both.

/// The state behind `random()`. By default it starts from a seed that is itself random.
pub struct Generator {
    state: [u64; 2],
    is_seeded: bool,
}

impl Default for Generator {
    fn default() -> Self {
        Generator { state: Generator::seeded(fastrand::u64(..)).state, is_seeded: false }
    }
}

impl Generator {
    /// A generator whose numbers all follow from `seed`, as after `setseed`.
    pub fn seeded(mut seed: u64) -> Self {
        let state = [(); 2].map(|()| {
            seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let mixed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            mixed ^ mixed >> 31
        });
        Generator { state, is_seeded: true }
    }

    /// Whether its seed was given, so that its numbers can be foretold.
    pub fn is_seeded(&self) -> bool {
        self.is_seeded
    }

    /// The next 64 random bits.
    pub fn next_bits(&mut self) -> u64 {
        let (first, both) = (self.state[0], self.state[0] ^ self.state[1]);
        self.state = [first.rotate_left(24) ^ both ^ both << 16, both.rotate_left(37)];
        first.wrapping_mul(5).rotate_left(7).wrapping_mul(9)
    }
}
