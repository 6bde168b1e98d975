/// The packet numbers seen lately. Stacks decrypt a duplicate before they drop it.
#[derive(Debug, Default)]
pub(crate) struct Window {
    /// One past the largest packet number.
    next: u64,
    /// Bit `n` stands for the packet `n` below the largest.
    seen: u128,
}

impl Window {
    /// The number of the packet that would come in order.
    pub(crate) const fn next(&self) -> u64 {
        self.next
    }

    /// Notes a packet, and tells whether it is surely the first of its number.
    #[inline]
    pub(crate) fn insert(&mut self, packet_number: u64) -> bool {
        let shifted = |bits: u128, by: u64| if by < 128 { bits << by } else { 0 };
        if packet_number >= self.next {
            self.seen = shifted(self.seen, packet_number - self.next + 1) | 1;
            self.next = packet_number + 1;
            return true;
        }
        let unseen = shifted(1, self.next - 1 - packet_number) & !self.seen;
        self.seen |= unseen;
        unseen != 0
    }
}
