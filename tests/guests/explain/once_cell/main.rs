//! Threads race to initialise cells. The test makes the library's fast path `Relaxed`.

use once_cell::sync::OnceCell;

fn main() {
    let cells: Vec<OnceCell<[u64; 4]>> = (0..200).map(|_| OnceCell::new()).collect();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for (number, cell) in (1..).zip(&cells) {
                    let value = cell.get_or_init(|| [number; 4]);
                    if *value != [number; 4] {
                        eprintln!("cell {number} is blank");
                        std::process::exit(1);
                    }
                }
            });
        }
    });
}
