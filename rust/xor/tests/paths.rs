//! Every loop that this CPU can run, against XOR done byte by byte.

use ecraid_xor::{Path, PAGE_BYTES};

#[derive(Clone, Copy, PartialEq)]
#[repr(align(64))]
struct Page([u8; PAGE_BYTES]);

fn paths() -> Vec<Path> {
    let paths = [
        (Path::Scalar, true),
        #[cfg(target_arch = "x86_64")]
        (Path::Avx2, is_x86_feature_detected!("avx2")),
        #[cfg(target_arch = "x86_64")]
        (Path::Avx512, is_x86_feature_detected!("avx512f")),
    ];
    paths.into_iter().filter_map(|(path, present)| present.then_some(path)).collect()
}

fn random_pages(count: usize) -> Vec<Page> {
    let mut state = count as u64;
    let mut byte = |_| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 56) as u8
    };
    (0..count).map(|_| Page(std::array::from_fn(&mut byte))).collect()
}

/// Runs one step, and checks the target and that no other page changed.
fn check(path: Path, target: usize, sources: &[usize]) {
    let mut pages = random_pages(sources.len() + 4);
    let mut expected = pages.clone();
    expected[target] = Page(std::array::from_fn(|at| {
        sources.iter().fold(0, |sum, &page| sum ^ pages[page].0[at])
    }));

    let base = pages.as_mut_ptr();
    let address = |page: usize| base.wrapping_add(page).cast::<u8>();
    let pointers: Vec<_> = sources.iter().map(|&page| address(page).cast_const()).collect();
    // SAFETY: The pages are aligned and indexed above, and `paths` lists only what the CPU has.
    unsafe { path.xor(address(target), &pointers) };
    assert!(pages == expected, "{} is wrong for {target} from {sources:?}", path.name());
}

#[test]
fn any_number_of_sources() {
    for path in paths() {
        for count in 0..=40 {
            check(path, 1, &(3..3 + count).collect::<Vec<_>>());
        }
    }
}

#[test]
fn target_as_first_source() {
    for path in paths() {
        for count in 1..=40 {
            check(path, 1, &(1..=count).collect::<Vec<_>>());
        }
    }
}

#[test]
fn repeated_source() {
    for path in paths() {
        check(path, 0, &[2, 2]);
        check(path, 0, &[2, 3, 2]);
    }
}
