//! Reading logs.

use planner::workload::{Format, Request, TraceReader, Workload};

use crate::support::{
    assert_near, assert_refused, example, file, mutated, network, requests, resaved,
};

const EXAMPLES: [&str; 5] = [
    "common.log",
    "squid.log",
    "requests.csv",
    "names.txt",
    "demand.csv",
];

fn text(name: &str) -> String {
    std::fs::read_to_string(example("traces").join(name)).unwrap()
}

fn read(bytes: impl AsRef<[u8]>) -> anyhow::Result<Vec<Request>> {
    let file = file(bytes);
    let mut workload = Workload::open(file.path())?;
    if let Workload::Table(table) = &mut workload {
        (table.warmup, table.requests) = (0, 2_000);
    }
    Ok(requests(&workload, &network("ring:4")))
}

#[test]
fn each_format_is_recognised() {
    for (name, format, sized) in [
        ("access.log", Format::Access, true),
        ("common.log", Format::Access, true),
        ("squid.log", Format::Squid, true),
        ("requests.csv", Format::Csv, true),
        ("names.txt", Format::Names, false),
    ] {
        let reader = TraceReader::open(&example("traces").join(name)).unwrap();
        assert_eq!(
            (reader.format(), reader.is_sized()),
            (format, sized),
            "{name}"
        );
    }
}

#[test]
fn the_same_requests_read_alike_in_every_format() {
    let [common, squid, csv, names, _] = EXAMPLES.map(|name| read(text(name)).unwrap());
    assert_eq!([common.len(), squid.len(), csv.len(), names.len()], [60; 4]);
    for (index, request) in common.iter().enumerate() {
        assert_eq!([csv[index].key, names[index].key], [request.key; 2]);
        assert_eq!([csv[index].size, squid[index].size], [request.size; 2]);
        assert_eq!(squid[index].router, request.router);
        assert_near(csv[index].time, request.time, 0.0);
        assert_near(squid[index].time, request.time, 1.0);
    }
}

#[test]
fn a_log_reads_the_same_however_it_was_saved() {
    for name in EXAMPLES {
        let clean = read(text(name)).unwrap();
        for bytes in resaved(&text(name)) {
            assert_eq!(read(bytes).unwrap(), clean, "{name}");
        }
    }
    let exported = "Requests, January\n\nURL;Time;Client;Bytes\n/a;2025-01-31T11:00+01:00;N2;7\n;;;\n/b;2025-01-31 10:00:01.5;n3;8\n";
    let clean = "name,time,client,size\n/a,0,n2,7\n/b,1.5,n3,8\n";
    assert_eq!(read(exported).unwrap(), read(clean).unwrap());
    assert_eq!(read(clean).unwrap()[1].router, 3);
}

#[test]
fn only_whole_answers_to_get_count_and_the_rest_is_told() {
    let line = |time, request, status| {
        format!("192.0.2.1 - - [31/Jan/2025:{time}] \"{request}\" {status} 9 \"-\" \"x\"\n")
    };
    let log = file(
        [
            line("10:00:00 +0000", "GET /a\\\" HTTP/1.1", 200),
            line("10:00:00 +0000", "POST /b HTTP/1.1", 200),
            line("10:00:00 +0000", "GET /c HTTP/1.1", 404),
            line("10:00:00 +0000", "-", 400),
            "cut sho\n".to_owned(),
            line("05:00:07 -0500", "GET /d HTTP/2.0", 200),
            line("10:00:05 +0000", "GET /e HTTP/2.0", 200),
        ]
        .concat(),
    );
    let workload = Workload::open(log.path()).unwrap();
    let all = requests(&workload, &network("ring:4"));
    assert_eq!(
        all.iter().map(|request| request.time).collect::<Vec<_>>(),
        [0.0, 7.0, 7.0]
    );
    assert_eq!(workload.names([all[1].key]).unwrap()[&all[1].key], "/d");
    let Workload::Trace(trace) = workload else {
        panic!("not a trace")
    };
    assert!(trace.notices[0].starts_with("1 of its 7 lines, from line 5"));
    assert!(trace.notices[1].starts_with("3 of its 7 lines"));
}

#[test]
fn counts_become_shares_and_unknown_sizes_the_median() {
    let all = read("name,node,requests,bytes\n/a,n1,30,100\n/b,n2,10,\n/c,n3,0,100\n").unwrap();
    assert_near(
        all.iter().filter(|request| request.router == 1).count() as f64,
        1_500.0,
        80.0,
    );
    assert!(
        all.iter()
            .all(|request| request.size == 100 && request.router != 3)
    );
}

#[test]
fn the_catalogue_of_a_long_log_is_estimated_closely() {
    let names: Vec<_> = (0..150_000)
        .map(|index| (index % 100_000).to_string())
        .collect();
    let size = Workload::open(file(names.join("\n")).path())
        .unwrap()
        .catalogue_size();
    assert_near(size as f64, 100_000.0, 3_000.0);
    assert_eq!(
        Workload::open(file("a\nb\na\n").path())
            .unwrap()
            .catalogue_size(),
        2
    );
}

#[test]
fn a_bad_log_is_refused_with_its_place_and_cause() {
    let mixed = text("common.log") + &text("squid.log");
    for (text, words) in [
        ("", "holds no request"),
        ("1,/a,300\n2,/b,400\n", "CSV with a `name`"),
        ("name,size\n/a,1\n/b,big\n", "line 3: the size"),
        ("name,size\n/a,1.500\n", "without separators"),
        ("name,size_kb\n/a,1\n", "sizes in bytes"),
        ("name,time\n/a,01/02/2025\n", "line 2: write the time"),
        ("name,count\n/a,0\n", "holds no request"),
        ("PK\x03\x04", "workbook"),
        (&"x".repeat(70_000), "line 1 is over"),
        (&mixed, "from line 61 on"),
    ] {
        assert_refused(read(text), words);
    }
    let gzip = &resaved(&text("access.log"))[3];
    assert_refused(read(&gzip[..gzip.len() / 2]), "line");
}

#[test]
fn a_damaged_log_is_refused_or_gives_sound_requests() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for name in EXAMPLES {
        let opening = text(name).lines().take(6).collect::<Vec<_>>().join("\n");
        for _ in 0..500 {
            if let Ok(all) = read(mutated(opening.as_bytes(), &mut rng)) {
                assert!(all.is_sorted_by_key(|request| request.time));
                assert!(
                    all.iter()
                        .all(|request| request.size > 0 && request.time.is_finite())
                );
                accepted += 1;
            }
        }
    }
    assert!((500..2_400).contains(&accepted), "{accepted}");
}

#[test]
fn a_spreadsheets_habits_and_unknown_clients_are_pointed_out() {
    let open = |text: &str| Workload::open(file(text).path());
    assert_refused(open("name,count\n/a,1\nTotal,1\n"), "a sum of the others");
    let Ok(Workload::Trace(days)) = open("time,name\n45688.41,/a\n") else {
        panic!("not a trace")
    };
    assert!(days.notices[0].contains("spreadsheet's days"));
    for header in ["name,client,size", "name,client,count"] {
        let strangers = |client: &str| {
            let workload = open(&format!("{header}\n/a,N1,1\n/a,{client},1\n")).unwrap();
            workload.strangers(&network("ring:3"))
        };
        assert_eq!(strangers("192.0.2.1"), None);
        assert!(strangers("n7").unwrap().contains("no router \"n7\""));
    }
}
