//! Synthetic workloads.

use planner::workload::{Demand, Video, Workload, Zipf};

use crate::support::{assert_near, network, requests};

fn zipf() -> Zipf {
    Zipf {
        contents: 100,
        alpha: 1.0,
        warmup: 100_000,
        requests: 100_000,
        ..Zipf::default()
    }
}

fn demand(zipf: Zipf, first: u64) -> Demand {
    Demand::measure(
        &Workload::Zipf(zipf),
        &network("ring:4"),
        1,
        first..first + 100_000,
    )
    .unwrap()
}

#[test]
fn objects_routers_and_times_follow_their_laws() {
    let mut demand = demand(
        Zipf {
            spatial_skew: 1.0,
            rate: 5.0,
            ..zipf()
        },
        0,
    );
    for (rank, object) in (1..=5).zip(&demand.objects) {
        assert_eq!(object.key, rank);
        assert_near(
            object.requests as f64 / 1e5,
            1.0 / rank as f64 / 5.187,
            0.004,
        );
    }
    demand.by_router.sort_unstable();
    for (requests, share) in demand.by_router.iter().zip([0.12, 0.16, 0.24, 0.48]) {
        assert_near(*requests as f64 / 1e5, share, 0.005);
    }
    assert_near(demand.seconds, 5_000.0, 60.0);
}

#[test]
fn each_region_has_its_own_favourite() {
    let demand = demand(
        Zipf {
            regions: 2,
            ..zipf()
        },
        0,
    );
    let fans = |rank: usize| {
        demand.objects[rank]
            .by_router
            .iter()
            .filter(|pair| pair.1 > 4_000)
            .count()
    };
    assert!(fans(0) < 4);
    assert_eq!((0..10).map(fans).sum::<usize>(), 4);
}

#[test]
fn the_given_share_of_ranks_changes_after_the_warmup() {
    let steady = requests(
        &Workload::Zipf(Zipf {
            change: 1e-9,
            ..zipf()
        }),
        &network("ring:4"),
    );
    let changing = Zipf {
        change: 0.3,
        ..zipf()
    };
    assert_eq!(
        requests(&Workload::Zipf(changing.clone()), &network("ring:4"))[..100_000],
        steady[..100_000]
    );
    let in_place = |change| {
        let after = demand(Zipf { change, ..zipf() }, 100_000);
        (1..=10)
            .zip(&after.objects)
            .filter(|(rank, object)| object.key == *rank)
            .count()
    };
    assert_eq!([in_place(0.0), in_place(1.0)], [10, 0]);
    assert!((3..10).contains(&in_place(changing.change)));
}

#[test]
fn videos_appear_by_day_fade_and_peak_in_the_evening() {
    let video = Video {
        days: 6,
        warmup_days: 2,
        daily_requests: 20_000,
        ..Video::default()
    };
    let all = requests(&Workload::Video(video), &network("tree:3x2"));
    assert_eq!(all.len(), 120_000);
    assert!(all.is_sorted_by_key(|request| request.time));
    let mut first_days_videos = Vec::new();
    for (day, requests) in (1..).zip(all.chunks(20_000)) {
        assert!(requests.iter().all(|request| request.key <= 300 * day));
        let evening = requests
            .iter()
            .filter(|request| request.time % Video::DAY >= 0.75 * Video::DAY);
        assert_near(evening.count() as f64, 8_000.0, 300.0);
        first_days_videos.push(requests.iter().filter(|request| request.key <= 300).count());
    }
    assert!(first_days_videos.is_sorted_by(|a, b| a > b) && first_days_videos[5] < 2_000);
}
