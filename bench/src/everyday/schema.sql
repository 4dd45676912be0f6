-- A chain of clinics. Every value follows from its row's number, so both servers hold the same data.

-- One of 0 to span - 1, scattered by the square of the seed.
create function scatter(seed bigint, span int) returns int language sql immutable
return ((seed * seed % 1000003 * 7919 + seed * 104729) % 999983 % span)::int;

create table regions (id int primary key, within int references regions, title text not null);
insert into regions select g, case when g > 1 then (g + 4) / 6 end, 'Region ' || g from generate_series(1, 9000) g;
create index on regions (within);

create table clinics (id int primary key, region int not null references regions, title text not null, opened date);
insert into clinics select g, 1 + scatter(g, 9000), 'Clinic ' || to_hex(g * 977), date '1995-01-01' + g * 21 from generate_series(1, 400) g;

create table doctors (id int primary key, clinic int not null references clinics, surname text not null, field text not null, fee numeric(7, 2) not null);
insert into doctors
select g, 1 + g % 400, upper(left(md5('d' || g), 7)), (array['general', 'eyes', 'heart', 'skin', 'bones', 'teeth'])[1 + scatter(g, 6)], 40 + scatter(g, 16000) * 0.01
from generate_series(1, 3000) g;
create index on doctors (clinic);

create table patients (
    id int primary key, clinic int not null references clinics, surname text not null, contact varchar(80) not null, born date not null,
    allergies text[] not null, archived boolean not null, weight float8
);
insert into patients
select g, case when g % 3 = 0 then 7 else 1 + scatter(g, 400) end, initcap(translate(left(md5('p' || g), 9), '0123456789', 'aeioulmnrs')),
    'Patient.' || g || '@mail' || g % 23 || '.test', date '1940-01-01' + scatter(g + 1, 29000),
    array['a' || g % 13, 'a' || scatter(g, 300)], g % 25 = 0, case when g % 9 > 0 then 45 + scatter(g, 700) / 10.0 end
from generate_series(1, 60000) g;
create index on patients (clinic, surname);
create unique index on patients (lower(contact));
create index on patients using gin (allergies);

create table visits (
    id bigint primary key, patient int not null, doctor int not null, starts timestamptz not null, minutes int not null,
    state text not null, remark text
);
insert into visits
select g, 1 + scatter(g, 60000), 1 + scatter(g + 5, 3000), timestamptz '2021-03-01 08:00+00' + g * interval '7 minutes', 10 + scatter(g, 11) * 5,
    case when g > 199000 then 'booked' when g % 17 = 0 then 'missed' else 'held' end, case when g % 4 > 0 then 'seen, ref ' || md5('v' || g) end
from generate_series(1, 200000) g;
create index on visits (patient, starts);
create index on visits (doctor);
create index on visits (starts);
create index on visits (doctor, starts) where state = 'booked';
alter table visits add foreign key (patient) references patients on delete cascade, add foreign key (doctor) references doctors;

create table charges (visit bigint, position smallint, code char(4) not null, amount numeric(9, 2) not null, primary key (visit, position));
insert into charges
select v, p, 'C' || lpad(scatter(v + p, 600)::text, 3, '0'), 5 + scatter(v * 3 + p, 40000) * 0.01
from generate_series(1, 200000) v, generate_series(1, 3) p where p <= 1 + v % 3 order by v, p;
alter table charges add foreign key (visit) references visits on delete cascade;

create table lab_results (id int primary key, patient int not null, taken timestamp not null, result jsonb not null);
insert into lab_results
select g, 1 + scatter(g, 60000), timestamp '2023-01-01' + g * interval '11 minutes',
    jsonb_build_object('panel', 'p' || g % 12, 'urgent', g % 40 = 0, 'lab', jsonb_build_object('site', 's' || g % 9, 'bench', g % 31),
        'values', jsonb_build_array(jsonb_build_object('name', 'iron', 'level', scatter(g, 200)), jsonb_build_object('name', 'salt', 'level', scatter(g + 2, 90))))
from generate_series(1, 60000) g;
create index on lab_results (patient);

create table scans (id int primary key, label text not null, image bytea, findings jsonb not null);
insert into scans
select g, 'scan ' || g, case when g % 10 > 0 then (select string_agg(sha256(int4send(g * 10000 + b)), '' order by b) from generate_series(1, 1500) b) end,
    jsonb_build_object('version', 1, 'slices', (select jsonb_agg(jsonb_build_object('depth', s, 'density', scatter(g + s, 900)) order by s) from generate_series(1, 600) s))
from generate_series(1, 150) g;

create table letters (id int primary key, body text not null);
insert into letters
select g, (select string_agg((array['Dear', 'colleague,', 'the', 'patient', 'reports', 'mild', 'fièvre', 'since', '03/04/2022', 'and', 'takes', '250mg', 'daily.'])[1 + scatter(g * 61 + w, 13)], ' ' order by w) from generate_series(1, 60) w)
from generate_series(1, 8000) g;

create table supplies (id int primary key, on_hand int not null check (on_hand >= 0), shelf text not null, counted timestamptz);
insert into supplies select g, 10 + g % 90, 'shelf ' || g % 700, null from generate_series(1, 80000) g;

create table reminders (id int primary key, due int not null, sent boolean not null);
insert into reminders select g, scatter(g, 5000), false from generate_series(1, 15000) g;
create index on reminders (due, id) where not sent;

create table imports (id bigint generated by default as identity primary key, patient int references patients deferrable, line text);
create index on imports (patient);

create table wards (id int primary key, beds int not null, changed timestamptz);
insert into wards select g, g % 30 from generate_series(1, 20000) g;
create table ward_history (ward int, before int, after int);
create function stamp_ward() returns trigger language plpgsql as $$
begin
    new.changed = now();
    return new;
end $$;
create function record_ward() returns trigger language plpgsql as $$
begin
    if new.beds <> old.beds then
        insert into ward_history values (new.id, old.beds, new.beds);
    end if;
    return null;
end $$;
create trigger stamp before update on wards for each row execute function stamp_ward();
create trigger record after update on wards for each row execute function record_ward();

create view current_patients as select p.*, c.title as clinic_title from patients p join clinics c on c.id = p.clinic where not p.archived;
create view bills as select visit, sum(amount) as total, count(*) as lines from charges group by visit;
create view timeline as
select patient, starts as moment, 'visit' as kind, id from visits
union all select patient, taken at time zone 'UTC', 'lab', id from lab_results;

create function with_tax(amount numeric) returns numeric language sql immutable return round(amount * 1.19, 2);
create function doctor_field(doctor int) returns text language sql stable return (select field from doctors where id = doctor);
create function visits_of(who int) returns setof visits language sql stable as 'select * from visits where patient = who';
create function age_group(born date) returns text language plpgsql immutable as $$
declare years int = 2025 - extract(year from born);
begin
    return case when years < 18 then 'child' when years < 65 then 'adult' else 'senior' end;
end $$;
create function collatz_steps(up_to int) returns bigint language plpgsql as $$
declare steps bigint = 0; x bigint;
begin
    for seed in 1..up_to loop
        x = seed;
        while x > 1 loop
            if x % 2 = 0 then x = x / 2; else x = 3 * x + 1; end if;
            steps = steps + 1;
        end loop;
    end loop;
    return steps;
end $$;
create function count_primes(up_to int) returns int language plpgsql as $$
declare struck boolean[] = array_fill(false, array[up_to]); primes int = 0;
begin
    for candidate in 2..up_to loop
        continue when struck[candidate];
        primes = primes + 1;
        for multiple in 2 * candidate..up_to by candidate loop
            struck[multiple] = true;
        end loop;
    end loop;
    return primes;
end $$;
create function roster(up_to int) returns text language plpgsql as $$
declare page text = ''; entry record;
begin
    for entry in select id, surname from patients where id <= up_to order by id loop
        page = page || entry.id || ': ' || entry.surname || E'\n';
    end loop;
    return md5(page);
end $$;
create function slots(day date, days int) returns table (starts timestamp, is_morning boolean) language plpgsql as $$
begin
    for quarter in 0..days * 96 - 1 loop
        starts = day + quarter * interval '15 minutes';
        is_morning = quarter % 96 < 48;
        return next;
    end loop;
end $$;
create function to_int_or_null(input text) returns int language plpgsql immutable as $$
begin
    return input::int;
exception when invalid_text_representation then
    return null;
end $$;
create function minutes_of_first(count int) returns bigint language plpgsql as $$
declare total bigint = 0; one int;
begin
    for number in 1..count loop
        select minutes into strict one from visits where id = number;
        total = total + one;
    end loop;
    return total;
end $$;
create function count_where(relation text, attribute text, wanted int) returns bigint language plpgsql as $$
declare found_rows bigint;
begin
    execute format('select count(*) from %I where %I = $1', relation, attribute) into found_rows using wanted;
    return found_rows;
end $$;
create function busy_minutes(rounds int) returns bigint language plpgsql as $$
declare total bigint = 0;
begin
    create temporary table chosen (doctor int primary key) on commit drop;
    for round in 1..rounds loop
        truncate chosen;
        insert into chosen select id from doctors where clinic = round;
        total = total + (select sum(minutes) from visits where doctor in (select doctor from chosen));
    end loop;
    return total;
end $$;

-- A wider schema, for the catalog and the planner.
create schema forms;
do $$
begin
    for number in 1..120 loop
        execute format(
            'create table forms.form%s (id int primary key, previous int %s, heading text not null default ''untitled'', score numeric(5, 1) check (score >= 0), filed date)',
            number, case when number > 1 then format('references forms.form%s', number - 1) end);
        execute format('create index on forms.form%s (previous)', number);
        execute format('insert into forms.form%s (id, previous, score) select g, 1 + g * 7 %% 150, g %% 10 from generate_series(1, 150) g', number);
    end loop;
end $$;
