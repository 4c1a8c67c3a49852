//! Cheaper forms of the standard methods, which spend most of their instructions on NaN and on overflow.

#[inline(always)]
pub fn lesser<T: PartialOrd>(a: T, b: T) -> T {
    if a < b { a } else { b }
}

#[inline(always)]
pub fn greater<T: PartialOrd>(a: T, b: T) -> T {
    if a > b { a } else { b }
}

/// Drops the fraction of a number that is not negative. From 2^63 up, the result is 2^63 or one less.
#[inline(always)]
pub fn truncate(value: f64) -> u64 {
    truncate_signed(value) as u64
}

/// Drops the fraction of a number that fits an `i64`.
#[inline(always)]
pub fn truncate_signed(value: f64) -> i64 {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    return safe_arch::truncate_to_i64_m128d_s(safe_arch::set_m128d_s(value));
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
    return value as i64;
}

/// Rounds up a number that fits an `i64`. The standard method is a library call on baseline x86-64.
#[inline(always)]
pub fn ceil(value: f32) -> f32 {
    let whole = truncate_signed(value.into()) as f32;
    if whole < value { whole + 1.0 } else { whole }
}
