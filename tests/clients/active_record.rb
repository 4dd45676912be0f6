# Migrates and uses a schema with Rails's Active Record, and prints what it sees. The argument is the database's URL.
require "active_record"

ActiveRecord::Base.establish_connection(ARGV[0])
ActiveRecord::Migration.verbose = false
connection = ActiveRecord::Base.connection

ActiveRecord::Schema.define(version: 1) do
  enable_extension "pgcrypto"
  create_table :authors, id: :uuid, comment: "Those who write" do |t|
    t.string :name, null: false, limit: 50
    t.jsonb :facts, default: {}
    t.string :tags, array: true, default: []
    t.decimal :fee, precision: 8, scale: 2, default: 1.5
    t.binary :portrait
    t.timestamps
    t.index "lower(name)", unique: true
  end
  create_table :novels do |t|
    t.references :author, type: :uuid, foreign_key: { on_delete: :cascade }
    t.text :title
    t.integer :lock_version, default: 0
    t.boolean :printed, default: false
    t.index %i[title id], order: { id: :desc }, where: "printed"
    t.check_constraint "length(title) > 0", name: "has_title"
  end
  change_column :novels, :title, :string, limit: 100
  rename_table :novels, :books
end

class Author < ActiveRecord::Base
  has_many :books
  validates :name, uniqueness: { case_sensitive: false }
end

class Book < ActiveRecord::Base
  belongs_to :author
end

Author.create!(name: "Ann", tags: %w[a b], facts: { born: 1 }, portrait: "\0\1").books.create!(title: "One")
raise "a name in another case passed as new" if Author.new(name: "ANN").valid?

Book.upsert_all([{ id: 1, title: "Uno" }])
Book.transaction { Book.lock.first.update!(printed: true) }
p Author.joins(:books).where("facts @> ?", '{"born": 1}').pluck(:name, :tags, :fee, :portrait, :title, :lock_version)
connection.disable_referential_integrity { Author.delete_all }
p Book.group(:printed).count, connection.reset_pk_sequence!("books")
connection.truncate_tables("books", "authors")
connection.reset!
ActiveRecord::SchemaDumper.dump(connection)
