//! Reading and generating maps.

use planner::topology::{Network, Topology};

use crate::support::{assert_near, assert_refused, example, file, mutated, network, resaved};

const EXAMPLES: [&str; 4] = [
    "campus.csv",
    "europe.gml",
    "europe.graphml",
    "islands.intra",
];

fn text(name: &str) -> String {
    std::fs::read_to_string(example("maps").join(name)).unwrap()
}

fn load(bytes: &[u8]) -> anyhow::Result<Topology> {
    Topology::load(file(bytes).path().to_str().unwrap())
}

#[test]
fn gml_and_graphml_give_one_map_with_delays_from_distance() {
    let map = Topology::parse(&text("europe.gml")).unwrap();
    assert_eq!(map, Topology::parse(&text("europe.graphml")).unwrap());
    let [paris, london] = ["paris", "London"].map(|name| map.find(name).unwrap());
    assert_near(
        Network::new(map).routes.delay_ms(paris, london),
        344.0 / 200.0,
        0.01,
    );
}

#[test]
fn a_map_reads_the_same_however_it_was_saved() {
    for name in EXAMPLES {
        let clean = Topology::parse(&text(name)).unwrap();
        for bytes in resaved(&text(name)) {
            assert_eq!(load(&bytes).unwrap(), clean, "{name}");
        }
    }
    let clean = Topology::parse("from,to,delay_ms\na,\"b; c\",0.5\n").unwrap();
    let exported = "Links, March\n;;\nSource;Target;Delay (ms);\n;;\n a ;\"b; c\";0,5;\n";
    assert_eq!(Topology::parse(exported).unwrap(), clean);
}

#[test]
fn published_maps_have_their_documented_sizes() {
    let Some(folder) = testkit::shared("topologies") else {
        return;
    };
    for (name, routers, links) in [
        ("Geant2012.graphml", 40, 61),
        ("Garr201201.graphml", 61, 75),
        ("Interoute.graphml", 110, 146),
        ("rocketfuel/1221/latencies.intra", 104, 151),
        ("rocketfuel/1239/latencies.intra", 315, 972),
        ("rocketfuel/6461/latencies.intra", 138, 372),
    ] {
        let map = Topology::load(folder.join(name).to_str().unwrap()).unwrap();
        assert_eq!(
            (map.nodes.len(), map.links.len()),
            (routers, links),
            "{name}"
        );
        assert!(map.links.iter().all(|link| link.delay_ms > 0.0), "{name}");
        for (index, node) in map.nodes.iter().enumerate() {
            assert_eq!(usize::from(map.find(&node.name).unwrap()), index);
        }
    }
}

#[test]
fn loops_repeats_strays_and_missing_delays_are_tidied_and_told() {
    let map = Topology::parse("from,to,delay\nx,y,2\na,b,5\nb,a,2\nb,b,1\nb,c,\n").unwrap();
    let links: Vec<_> = map
        .links
        .iter()
        .map(|link| (link.ends, link.delay_ms))
        .collect();
    assert_eq!(links, [([0, 1], 2.0), ([1, 2], 2.0)]);
    assert!(map.notices[0].starts_with("1 of its links"));
    assert!(map.notices[1].starts_with("2 of its routers, \"x\""));
}

#[test]
fn a_bad_map_is_refused_with_its_place_and_cause() {
    let deep = format!("<graphml>{}", "<a b='/>'>".repeat(100_000));
    let disguised = format!("<graphml>{}", "<a><!-- </a> -->".repeat(100_000));
    for (text, words) in [
        ("", "no routers"),
        ("a b 1\nb c -1\n", "line 2: the delay must be"),
        ("from,to,delay\na,b,1,500\n", "line 2: 4 fields"),
        ("from;to;delay\na;b;1,500\n", "thousands separator"),
        ("from,to,rtt\na,b,1\n", "give one-way delays"),
        ("from,to\n\"a,b\n", "quote is not closed"),
        (
            "graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]",
            "line 3: an edge ends at \"2\"",
        ),
        ("graph [ node [ id 1 Latitude 95 ] ]", "latitude must be"),
        (
            "<graphml>\n<node id='1'/><node id='1'/></graphml>",
            "line 2: two nodes",
        ),
        ("<html/>", "not GraphML"),
        (&deep, "nested"),
        (&disguised, "nested"),
    ] {
        assert_refused(Topology::parse(text), words);
    }
    for (spec, words) in [
        ("tree:9x9", "over 5000"),
        ("mesh:5000", "over 200000"),
        ("ring:0", "from 1"),
        ("tree:3", "tree:2x3"),
    ] {
        assert_refused(Topology::load(spec), words);
    }
}

#[test]
fn a_damaged_map_is_refused_or_whole() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for original in EXAMPLES.map(text) {
        for _ in 0..1_000 {
            let bytes = mutated(original.as_bytes(), &mut rng);
            if let Ok(map) = Topology::parse(&String::from_utf8_lossy(&bytes)) {
                assert!(
                    Network::new(map)
                        .routes
                        .delays_ms(0)
                        .iter()
                        .all(|delay| delay.is_finite())
                );
                accepted += 1;
            }
        }
    }
    assert!((200..3_800).contains(&accepted), "{accepted}");
}

#[test]
fn shapes_have_their_links_clients_and_origins() {
    for (spec, expected) in [
        ("line:4", [4, 3, 1, 1]),
        ("tree:2x3@5ms", [7, 6, 4, 1]),
        ("ring:6", [6, 6, 6, 1]),
        ("mesh:5", [5, 10, 5, 1]),
        ("tiers:3x4", [12, 26, 4, 4]),
        ("random:50", [50, 97, 50, 5]),
    ] {
        let network = network(spec);
        let sizes = [
            network.routers(),
            network.topology.links.len(),
            network.clients.len(),
            network.origins.len(),
        ];
        assert_eq!(sizes, expected, "{spec}");
    }
}

#[test]
fn leaves_count_in_betweenness_as_real_nodes_do() {
    let core = "a b 1\nb c 1\nc d 1\nd a 1\nd e 1\n";
    let whole = Topology::parse(&format!("{core}a p 1\na q 1\ne r 1\n")).unwrap();
    let whole = whole.betweenness(&[0.0; 8]);
    let folded = Topology::parse(core)
        .unwrap()
        .betweenness(&[2.0, 0.0, 0.0, 0.0, 1.0]);
    assert_eq!(folded, whole[..5]);
    // Only the paths from r to the six others pass through e.
    assert_near(whole[4], 12.0, 0.0);
}
