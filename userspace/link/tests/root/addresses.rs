//! Addresses and namespaces go when their guards do.

use fieldring_link::Addresses;

use super::*;

fn add(host: &Namespace, numbers: &[u8]) -> Addresses {
    let addresses: Vec<_> = numbers.iter().copied().map(address).collect();
    host.run(|| Addresses::add(INTERFACE, &addresses))
        .unwrap()
        .unwrap()
}

fn present(host: &Namespace) -> Vec<u8> {
    let listing = host.ip("-brief -4 addr show dev eth0").unwrap();
    let number = |word: &str| {
        word.strip_prefix("192.168.250.")?
            .strip_suffix("/24")?
            .parse()
            .ok()
    };
    let mut numbers: Vec<_> = listing.split_whitespace().filter_map(number).collect();
    numbers.sort_unstable();
    numbers
}

#[test]
fn only_what_was_added_is_removed() {
    let pair = pair(1);
    add_address(&pair.a, 2);
    let guard = add(&pair.a, &[1, 2, 3, 3]);
    assert_eq!(present(&pair.a), [1, 2, 3]);
    drop(guard);
    assert_eq!(present(&pair.a), [2]);
}

#[test]
fn an_address_that_somebody_added_later_stays() {
    let pair = pair(1);
    let guard = add(&pair.a, &[1, 2]);
    add_address(&pair.a, 9);
    drop(guard);
    assert_eq!(present(&pair.a), [9]);
}

#[test]
fn a_restart_takes_over_what_a_killed_node_left() {
    let pair = pair(1);
    std::mem::forget(add(&pair.a, &[1, 2]));
    let all: Vec<u8> = (1..=254).collect();
    let guard = add(&pair.a, &all);
    assert_eq!(present(&pair.a), all);
    drop(guard);
    assert_eq!(present(&pair.a), [0u8; 0]);
}

#[test]
fn without_privilege_the_command_is_given() {
    let inside = pair(1).a.run(|| {
        keep_capabilities(&[]);
        Addresses::add(INTERFACE, &[address(4)])
            .unwrap_err()
            .to_string()
    });
    assert!(
        inside
            .unwrap()
            .contains("ip addr add 192.168.250.4/24 dev eth0")
    );
}

#[test]
fn a_namespace_goes_with_its_guard() {
    let namespace = Namespace::new("brief").expect("these tests need root");
    let name = namespace.name().to_owned();
    drop(Namespace::open(&name).unwrap());
    assert!(Namespace::open(&name).is_ok());
    drop(namespace);
    assert!(Namespace::open(&name).is_err());
}
