//! The shape of most tests written for loom: a thief and an owner race for two items, once.

use crossbeam_deque::Worker;

fn main() {
    let owner = Worker::new_lifo();
    owner.push(1);
    owner.push(2);
    let stealer = owner.stealer();
    let thief = std::thread::spawn(move || {
        stealer.steal().success().unwrap_or(0) + stealer.steal().success().unwrap_or(0)
    });
    let first = owner.pop().unwrap_or(0);
    let stolen = thief.join().unwrap();
    assert_eq!(first + stolen + owner.pop().unwrap_or(0), 3);
}
