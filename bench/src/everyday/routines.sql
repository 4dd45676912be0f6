-- scalar function in SQL
select sum(with_tax(amount)) from charges where visit <= 80000
-- lookup function in SQL
select doctor_field(doctor), count(*) from visits where id <= 20000 group by 1 order by 1
-- set function in SQL
select sum(v.minutes) from patients p, visits_of(p.id) v where p.id <= 8000
-- function for each row
select age_group(born), count(*) from patients group by 1 order by 1
-- arithmetic loop
select collatz_steps(3000)
-- array loop
select count_primes(30000)
-- string loop
select roster(4000)
-- return next
select count(*) filter (where is_morning), max(starts) from slots('2024-01-01', 700)
-- caught errors
select count(to_int_or_null(left(md5(id::text), 3))) from patients where id <= 10000
-- query in a loop
select minutes_of_first(15000)
-- dynamic query
select sum(count_where('visits', 'patient', id)) from patients where id <= 2000
-- temporary table in a loop!
select busy_minutes(150)
