//! The congestion window: slow start, then additive increase and multiplicative decrease.

/// One round trip short of the usual upper bound, since most fetches are over in a few.
const INITIAL: usize = 16;

/// The span between two decreases. An Interest's fate counts only in the epoch that it was sent in,
/// which allows one decrease each round trip without a clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Epoch(u64);

#[derive(Debug)]
pub(super) struct Window {
    size: usize,
    most: usize,
    /// Data since the window last grew, once slow start is over.
    credit: usize,
    epoch: Epoch,
}

impl Window {
    /// A window that never exceeds `most`, which is at least 1.
    pub(super) fn new(most: usize) -> Self {
        Self {
            size: INITIAL.min(most),
            most,
            credit: 0,
            epoch: Epoch::default(),
        }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(super) fn decreases(&self) -> u64 {
        self.epoch.0
    }

    /// Unmarked Data answered an Interest of the epoch `sent`.
    pub(super) fn increase(&mut self, sent: Epoch) {
        if sent != self.epoch {
            return;
        }
        self.credit += 1;
        let is_slow_start = self.decreases() == 0;
        if is_slow_start || self.credit >= self.size {
            (self.size, self.credit) = ((self.size + 1).min(self.most), 0);
        }
    }

    /// An Interest of the epoch `sent` met congestion. Gives whether that was news.
    pub(super) fn decrease(&mut self, sent: Epoch) -> bool {
        let is_news = sent == self.epoch;
        if is_news {
            (self.size, self.credit) = ((self.size / 2).max(1), 0);
            self.epoch.0 += 1;
        }
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size after a whole window is answered.
    fn round_trip(window: &mut Window) -> usize {
        let sent = window.epoch();
        for _ in 0..window.size() {
            window.increase(sent);
        }
        window.size()
    }

    #[test]
    fn slow_start_doubles_up_to_the_bound() {
        let mut window = Window::new(100);
        let sizes = [(); 4].map(|()| round_trip(&mut window));
        assert_eq!(sizes, [32, 64, 100, 100]);
        assert_eq!(Window::new(3).size(), 3);
    }

    #[test]
    fn after_congestion_it_grows_by_one_each_round_trip() {
        let mut window = Window::new(11);
        window.decrease(window.epoch());
        let sizes = [(); 7].map(|()| round_trip(&mut window));
        assert_eq!(sizes, [6, 7, 8, 9, 10, 11, 11]);
    }

    #[test]
    fn interests_sent_before_a_decrease_move_it_no_further() {
        let mut window = Window::new(32);
        let before = window.epoch();
        assert!(window.decrease(before));
        for _ in 0..20 {
            assert!(!window.decrease(before));
            window.increase(before);
        }
        assert_eq!((window.size(), window.decreases()), (8, 1));
    }

    #[test]
    fn it_never_closes() {
        let mut window = Window::new(32);
        let sizes = [(); 6].map(|()| {
            window.decrease(window.epoch());
            window.size()
        });
        assert_eq!(sizes, [8, 4, 2, 1, 1, 1]);
        assert_eq!(round_trip(&mut window), 2);
    }
}
