-- format dates
select count(distinct to_char(starts, 'Dy DD Mon YYYY')) from visits where id <= 100000
-- format amounts
select max(to_char(amount, 'FM9G990D00')) from charges where visit <= 50000
-- local time
select extract(hour from starts at time zone 'Europe/Lisbon'), count(*) from visits group by 1 order by 1
-- ages
select extract(year from age(date '2025-06-30', born))::int / 10, count(*) from patients group by 1 order by 1
-- mask by pattern
select sum(length(regexp_replace(body, '\d{2}/\d{2}/\d{4}', '[date]', 'g'))) from letters
-- count words
select word, count(*) from letters, unnest(string_to_array(lower(body), ' ')) word group by word order by word
-- split and pad
select max(lpad(split_part(contact, '@', 2), 20, '.') || upper(left(surname, 3))) from patients
-- join strings
select max(md5(names)) from (select string_agg(surname, '; ' order by surname) as names from patients group by clinic) lists
-- decimal arithmetic
select sum(round(amount * 1.075 / 3, 2)), sum(amount % 7) from charges
-- parse text
select sum(('1' || id)::bigint), max((born::text || ' 10:30')::timestamp) from patients
-- sizes of large values * 20
select count(image), sum(octet_length(image)) from scans where id > {n}
