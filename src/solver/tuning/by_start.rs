//! A number that depends on whether X starts from one point.

pub(crate) struct ByStart<T> {
    pub fixed: T,
    pub random: T,
}

impl<T: Copy> ByStart<T> {
    pub fn of(&self, is_random: bool) -> T {
        if is_random { self.random } else { self.fixed }
    }
}
