-- A million names of people, with capitals, accents and repeats, in the order of American English.
create function word(n bigint, length int) returns text immutable return initcap((
    select string_agg((string_to_array('an be ca dor el fi gus ha is jo ka li mar né ol pe ri sa to ul vi wen xa yo zé mc ö ch', ' '))[
        1 + n / (29 ^ place)::bigint % 28], '' order by place)
    from generate_series(0, length - 1) place));
create table name (id int primary key, whole text collate "en-US-x-icu" not null);
insert into name
select n, word(n::bigint * 7919 % 200003, 2 + n % 3) || ', ' || word(n::bigint * 104729 % 20011, 2 + n / 7 % 2)
from generate_series(1, 1000000) n;
create table listed (id int primary key, whole text collate "en-US-x-icu" not null);
insert into listed select * from name;
create index on listed (whole);
